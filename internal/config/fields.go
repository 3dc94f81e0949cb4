package config

import (
	"reflect"
	"slices"
	"strings"
	"unicode"
)

// A field is a struct's field, and its key in the file.
type field struct {
	key   string
	tag   reflect.StructTag
	value reflect.Value
}

// fieldsOf returns the fields of a struct, with those of its inline structs.
func fieldsOf(v reflect.Value) []field {
	var fields []field
	for f, value := range v.Fields() {
		tag, ok := f.Tag.Lookup("yaml")
		if !ok {
			tag = f.Tag.Get("json")
		}
		key, option, _ := strings.Cut(tag, ",")
		switch {
		case !f.IsExported() || key == "-":
		case option == "inline" || f.Anonymous && key == "":
			fields = append(fields, fieldsOf(value)...)
		case key == "":
			fields = append(fields, field{lowerFirstWord(f.Name), f.Tag, value})
		default:
			fields = append(fields, field{key, f.Tag, value})
		}
	}
	return fields
}

func findField(fields []field, key string) (field, bool) {
	i := slices.IndexFunc(fields, func(f field) bool { return f.key == key })
	if i < 0 {
		return field{}, false
	}
	return fields[i], true
}

func keysOf(fields []field) []string {
	keys := make([]string, len(fields))
	for i, f := range fields {
		keys[i] = f.key
	}
	return keys
}

// lowerFirstWord makes a key of a Go name: DryRun gives dryRun, and UERange ueRange.
func lowerFirstWord(name string) string {
	end := strings.IndexFunc(name, unicode.IsLower)
	if end < 0 {
		return strings.ToLower(name)
	}
	end = max(end-1, 1)
	return strings.ToLower(name[:end]) + name[end:]
}

// placesOf returns the paths, below prefix, of the keys in t that are named key.
func placesOf(t reflect.Type, prefix, key string) []string {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		if t.Kind() == reflect.Slice {
			prefix += "[]"
		}
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	var places []string
	for _, f := range fieldsOf(reflect.New(t).Elem()) {
		path := join(prefix, f.key)
		if f.key == key {
			places = append(places, path)
		}
		places = append(places, placesOf(f.value.Type(), path, key)...)
	}
	return places
}

func join(path, key string) string {
	if path == "" {
		return key
	}
	return path + "." + key
}
