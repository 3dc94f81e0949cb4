package checks

import (
	"slices"
	"strings"
	"testing"
)

const module = "github.com/idlewheel/idlewheel/"

// layers lists the product's folders from the top down. A folder that is not
// named belongs with its parent.
var layers = [][]string{
	{"cmd"},
	{"daemon", "fleet", "replay", "doctor"},
	{"api", "output", "release", "host"},
	{"slice/engine"},
	{"store"},
	{"config"},
	{"session", "slice", "event"},
	{"wheel", "bpf", "pfcp", "packet"},
	{"arena", "sbi", "retry", "text", "version"},
}

// layerOf returns a folder's place in layers, or -1.
func layerOf(folder string) int {
	for {
		layer := slices.IndexFunc(layers, func(names []string) bool { return slices.Contains(names, folder) })
		slash := strings.LastIndex(folder, "/")
		if layer >= 0 || slash < 0 {
			return layer
		}
		folder = folder[:slash]
	}
}

// forTests reports whether a folder is no part of the product.
func forTests(folder string) bool {
	top, _, _ := strings.Cut(folder, "/")
	return slices.Contains([]string{"lab", "bench", "checks", "e2e", "interop", "packaging"}, top) || strings.HasSuffix(folder, "test")
}

func TestAFolderImportsOnlyFromItsLayerAndBelow(t *testing.T) {
	eachSource(t, func(s source) {
		from := strings.TrimPrefix(s.folder, "internal/")
		if forTests(from) || strings.HasSuffix(s.path, "_test.go") {
			return
		}
		if layerOf(from) < 0 {
			t.Errorf("%s is in no layer: add its folder to this test's list", s.path)
		}
		for _, spec := range s.Imports {
			to, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module)
			to = strings.TrimPrefix(to, "internal/")
			switch {
			case !ours, s.path == "cmd/idlewheel/demo.go" && strings.HasPrefix(to, "lab"):
			case forTests(to):
				t.Errorf("%s imports %s, which is for tests and the demo", s.path, to)
			case layerOf(to) < layerOf(from):
				t.Errorf("%s imports %s, from a layer above its own", s.path, to)
			}
		}
	})
}
