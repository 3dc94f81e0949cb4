package checks

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"strings"
	"testing"
)

// A source is a Go file of the project, for any system.
type source struct {
	*ast.File
	positions    *token.FileSet
	path, folder string // from the project's root
}

func eachSource(t *testing.T, visit func(source)) {
	t.Helper()
	root, positions := os.DirFS(".."), token.NewFileSet()
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (strings.HasPrefix(entry.Name(), ".") || entry.Name() == "testdata"):
			return fs.SkipDir
		case path.Ext(name) != ".go":
			return nil
		}
		text, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(positions, name, text, parser.ParseComments|parser.SkipObjectResolution)
		if err == nil && !ast.IsGenerated(file) {
			visit(source{file, positions, name, path.Dir(name)})
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
