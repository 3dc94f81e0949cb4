package checks

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestTheExportedGoAPIOnlyGrows(t *testing.T) {
	eachSource(t, func(source) {}) // so that a change to any makes a cached result stale
	archives := make(map[string]string)
	for line := range strings.Lines(goList(t, "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}", "./wheel", "./bpf", "./pfcp")) {
		path, archive, _ := strings.Cut(strings.TrimSpace(line), " ")
		archives[path] = archive
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(archives[path]) })

	var api features
	for _, name := range []string{"wheel", "bpf", "pfcp"} {
		pkg, err := compiled.Import(module + name)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				api.addObject(pkg.Scope().Lookup(name))
			}
		}
	}
	testenv.StillOffers(t, "testdata/goapi.txt", api)
}

// features has a line for each thing that a program can rely on.
type features []string

func (f *features) add(format string, args ...any) { *f = append(*f, fmt.Sprintf(format, args...)) }

func (f *features) addObject(obj types.Object) {
	name := obj.Pkg().Name() + "." + obj.Name()
	switch obj := obj.(type) {
	case *types.Const:
		f.add("%s const %s = %s", name, spell(obj.Type()), obj.Val().ExactString())
	case *types.TypeName:
		f.addType(name, obj.Type())
	default:
		f.add("%s %s", name, spell(obj.Type()))
	}
}

func (f *features) addType(name string, t types.Type) {
	if types.Comparable(t) {
		f.add("%s is comparable", name)
	}
	switch under := t.Underlying().(type) {
	case *types.Interface: // one line, since a further method breaks each implementation
		f.add("%s interface { %s }", name, strings.Join(methods(t), "; "))
		return
	case *types.Struct:
		f.add("%s struct", name)
		for field := range under.Fields() {
			if field.Exported() {
				f.add("%s field %s %s", name, field.Name(), spell(field.Type()))
			}
		}
	default:
		f.add("%s %s", name, spell(under))
	}
	for _, m := range methods(t) {
		f.add("%s method %s", name, m)
	}
	for _, m := range methods(types.NewPointer(t)) {
		f.add("*%s method %s", name, m)
	}
}

func methods(t types.Type) (list []string) {
	for m := range types.NewMethodSet(t).Methods() {
		if m.Obj().Exported() || types.IsInterface(t) {
			list = append(list, m.Obj().Name()+" "+spell(m.Type()))
		}
	}
	return list
}

// spell writes a type without the names of parameters, which may change.
func spell(t types.Type) string {
	if sig, ok := t.(*types.Signature); ok {
		unnamed := func(tuple *types.Tuple) *types.Tuple {
			vars := slices.Collect(tuple.Variables())
			for i, v := range vars {
				vars[i] = types.NewParam(token.NoPos, nil, "", v.Type())
			}
			return types.NewTuple(vars...)
		}
		t = types.NewSignatureType(nil, nil, nil, unnamed(sig.Params()), unnamed(sig.Results()), sig.Variadic())
	}
	return types.TypeString(t, (*types.Package).Name)
}

func goList(t *testing.T, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "go", append([]string{"list"}, args...)...)
	cmd.Dir, cmd.Stderr = "..", t.Output()
	out, err := cmd.Output()
	if err != nil {
		t.Fatal(err)
	}
	return string(out)
}
