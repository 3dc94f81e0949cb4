package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
)

// maxFileSize keeps a capture or a device, named by mistake, out of memory.
const maxFileSize = 1 << 20

// Error is a fault at one place in a file.
type Error struct {
	File string
	Line int
	// Key is the path to the value, as in "rules[2].timeout". It may be empty.
	Key string
	Err error
}

func (e *Error) Error() string {
	if e.Key == "" {
		return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err)
	}
	return fmt.Sprintf("%s:%d: %s: %v", e.File, e.Line, e.Key, e.Err)
}

// Unwrap returns the fault without its place.
func (e *Error) Unwrap() error { return e.Err }

// Load returns the defaults overlaid with a YAML file. Paths in the file are
// relative to its folder.
func Load(file string) (*Config, error) {
	data, err := readFile(file)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	conf, fault := parse(data, filepath.Dir(file))
	if fault != nil {
		fault.File = file
		return nil, fault
	}
	return conf, nil
}

// StateDirOf returns the state folder that a file names, and looks at no other key.
func StateDirOf(file string) (string, error) {
	data, err := readFile(file)
	if err != nil {
		return "", fmt.Errorf("read the configuration: %w", err)
	}
	dir := DefaultStateDir
	root, fault := parseYAML(data)
	if fault == nil && root.get("stateDir") != nil {
		fault = decoder{dir: filepath.Dir(file)}.decode(root.get("stateDir"), reflect.ValueOf(&dir).Elem(), "stateDir", "")
	}
	if fault != nil {
		fault.File = file
		return "", fault
	}
	return dir, nil
}

func parse(data []byte, dir string) (*Config, *Error) {
	root, fault := parseYAML(data)
	if fault != nil {
		return nil, fault
	}
	conf := Default()
	if fault := (decoder{dir: dir}).decode(root, reflect.ValueOf(conf).Elem(), "", ""); fault != nil {
		return nil, fault
	}
	return conf, nil
}

func readFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, withoutVerb(err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is larger than %d bytes: is it the right file?", name, maxFileSize)
	}
	return data, withoutVerb(err)
}

// withoutVerb turns "open x: no such file" into "x: no such file".
func withoutVerb(err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("%s: %w", failed.Path, failed.Err)
	}
	return err
}

// Set gives a key such as "reports.rate" a value, spelled as in the file. A
// list takes all of the values, and any other key the last.
func (c *Config) Set(key string, values ...string) error {
	target := field{value: reflect.ValueOf(c).Elem()}
	for name := range strings.SplitSeq(key, ".") {
		var ok bool
		target, ok = findField(fieldsOf(target.value), name)
		if !ok {
			return fmt.Errorf("the configuration has no key %s", key)
		}
	}
	if target.value.Kind() == reflect.Slice {
		values = []string{strings.Join(values, ",")}
	}
	if fault := (decoder{}).decode(&node{kind: scalar, text: values[len(values)-1]}, target.value, key, target.tag); fault != nil {
		return fault.Err
	}
	return nil
}

// KeepFixed gives the settings that only a restart can change the values that
// they have in running. It returns the keys of those that differed.
func (c *Config) KeepFixed(running *Config) (keys []string) {
	old := fieldsOf(reflect.ValueOf(running).Elem())
	for i, f := range fieldsOf(reflect.ValueOf(c).Elem()) {
		if f.tag.Get("restart") != "" && !reflect.DeepEqual(f.value.Interface(), old[i].value.Interface()) {
			f.value.Set(old[i].value)
			keys = append(keys, f.key)
		}
	}
	return keys
}
