package testenv

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Manual returns the text of all pages in a folder.
func Manual(tb testing.TB, dir string) string {
	tb.Helper()
	pages, _ := filepath.Glob(filepath.Join(dir, "*.md"))
	var all strings.Builder
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			tb.Fatal(err)
		}
		all.Write(text)
	}
	return all.String()
}
