package checks

import (
	"encoding/json"
	"fmt"
	"os"
	"testing"
)

// leaves flattens a JSON document: each scalar and the length of each list, by its path.
func leaves(t *testing.T, document []byte) map[string]any {
	t.Helper()
	var root any
	if err := json.Unmarshal(document, &root); err != nil {
		t.Fatalf("%v in %.200s", err, document)
	}
	found := make(map[string]any)
	var walk func(path string, v any)
	walk = func(path string, v any) {
		switch v := v.(type) {
		case map[string]any:
			for key, inner := range v {
				walk(path+"."+key, inner)
			}
		case []any:
			found[path+".length"] = len(v)
			for i, inner := range v {
				walk(fmt.Sprintf("%s[%d]", path, i), inner)
			}
		default:
			found[path] = v
		}
	}
	walk("", root)
	return found
}

func read(t *testing.T, file string) []byte {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return data
}
