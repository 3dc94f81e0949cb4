package config

import (
	"encoding"
	"errors"
	"fmt"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/text"
)

// A decoder fills Go values from nodes. The Go type says how a scalar is read.
type decoder struct {
	dir string // what relative paths start from
}

func faultAt(n *node, path string, err error) *Error {
	if err == nil {
		return nil
	}
	return &Error{Line: n.line, Key: path, Err: err}
}

func (d decoder) decode(n *node, v reflect.Value, path string, tag reflect.StructTag) *Error {
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
		v = v.Elem()
	}
	_, isText := v.Addr().Interface().(encoding.TextUnmarshaler)
	switch kind := v.Kind(); {
	case v.Type() == reflect.TypeFor[sbi.SNSSAI]():
		return d.decodeSNSSAI(n, v, path)
	case isText || kind != reflect.Struct && kind != reflect.Slice && kind != reflect.Map:
		return faultAt(n, path, d.decodeScalar(n, v, path, tag))
	case n.kind == null: // a section whose lines are all commented out
		return nil
	case kind == reflect.Slice:
		return d.decodeList(n, v, path, tag)
	case n.kind == list:
		return faultAt(n, path, errors.New("expected keys, not a list: remove the dashes"))
	case n.kind != mapping:
		return faultAt(n, path, fmt.Errorf("expected lines of the form \"key: value\", with a space after the colon, not %.40q", n.text))
	case kind == reflect.Map:
		return d.decodeMap(n, v, path)
	}
	return d.decodeStruct(n, v, path)
}

func (d decoder) decodeStruct(n *node, v reflect.Value, path string) *Error {
	fields := fieldsOf(v)
	for _, p := range n.pairs {
		f, ok := findField(fields, p.key.text)
		if !ok {
			return faultAt(p.key, path, unknownKey(p.key.text, keysOf(fields)))
		}
		if fault := d.decode(p.value, f.value, join(path, f.key), f.tag); fault != nil {
			return fault
		}
	}
	for _, f := range fields {
		if f.tag.Get("required") == "true" && n.get(f.key) == nil {
			return faultAt(n, path, fmt.Errorf("%s is missing", f.key))
		}
	}
	return finish(n, v.Addr().Interface(), path)
}

func unknownKey(key string, valid []string) error {
	if strings.Contains(key, ":") {
		return fmt.Errorf("unknown key %.40q: put a space after the colon", key)
	}
	remedy := text.Suggest(key, valid)
	if places := placesOf(reflect.TypeFor[Config](), "", key); len(places) > 0 && !strings.HasSuffix(remedy, "?") {
		remedy = "check its indentation, since its place is " + strings.Join(places, " or ")
	}
	return fmt.Errorf("unknown key %.40q: %s", key, remedy)
}

// decodeList also takes one entry without its dash, and names with commas between.
func (d decoder) decodeList(n *node, v reflect.Value, path string, tag reflect.StructTag) *Error {
	items := n.items
	switch n.kind {
	case mapping:
		items = []*node{n}
	case scalar:
		for part := range strings.SplitSeq(n.text, ",") {
			items = append(items, &node{kind: scalar, line: n.line, text: part})
		}
	}
	v.Set(reflect.MakeSlice(v.Type(), len(items), len(items)))
	for i, item := range items {
		if fault := d.decode(item, v.Index(i), fmt.Sprintf("%s[%d]", path, i), tag); fault != nil {
			return fault
		}
	}
	return nil
}

func (d decoder) decodeMap(n *node, v reflect.Value, path string) *Error {
	v.Set(reflect.MakeMap(v.Type()))
	for _, p := range n.pairs {
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		if fault := d.decode(p.key, key, path, ""); fault != nil {
			return fault
		}
		if v.MapIndex(key).IsValid() {
			return faultAt(p.key, path, fmt.Errorf("%v is given twice: keep one", key))
		}
		if fault := d.decode(p.value, value, join(path, p.key.text), ""); fault != nil {
			return fault
		}
		v.SetMapIndex(key, value)
	}
	return nil
}

// decodeSNSSAI reads 1, 1-00000a, or the keys sst and sd.
func (d decoder) decodeSNSSAI(n *node, v reflect.Value, path string) *Error {
	if n.kind == scalar {
		slice, err := sbi.ParseSNSSAI(strings.TrimSpace(n.text))
		v.Set(reflect.ValueOf(slice))
		return faultAt(n, path, err)
	}
	if n.kind != mapping {
		return faultAt(n, path, errors.New("expected one S-NSSAI, as in 1, 1-00000a or {sst: 1, sd: 00000a}"))
	}
	parts := struct {
		SST uint8 `required:"true" max:"255"`
		SD  sd
	}{SD: sbi.NoSD}
	if fault := d.decodeStruct(n, reflect.ValueOf(&parts).Elem(), path); fault != nil {
		return fault
	}
	v.Set(reflect.ValueOf(sbi.NewSNSSAI(parts.SST, uint32(parts.SD))))
	return nil
}

func (d decoder) decodeScalar(n *node, v reflect.Value, path string, tag reflect.StructTag) error {
	value := strings.TrimSpace(n.text)
	switch {
	case n.kind == list || n.kind == mapping:
		return errors.New("expected a single value")
	case value == "":
		return errors.New("no value is given: write one, or leave it out")
	}
	if err := checkCharacters(value); err != nil {
		return err
	}
	if enum := tag.Get("enum"); enum != "" {
		choices := strings.Split(enum, ",")
		i := slices.IndexFunc(choices, func(c string) bool { return strings.EqualFold(c, value) })
		if i < 0 {
			return fmt.Errorf("unknown value %.40q: %s", value, text.Suggest(value, choices))
		}
		value = choices[i]
	}
	if isPath := strings.HasSuffix(path, "File") || strings.HasSuffix(path, "Dir"); isPath && !filepath.IsAbs(value) {
		if strings.HasPrefix(value, "~") || strings.HasPrefix(value, "$") {
			return fmt.Errorf("%q is not expanded here: write the full path", value)
		}
		value = filepath.Join(d.dir, value)
	}
	if check := formats[tag.Get("format")]; check != nil {
		if err := check(value); err != nil {
			return err
		}
	}
	return setScalar(v, value, tag)
}
