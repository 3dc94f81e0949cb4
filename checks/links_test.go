package checks

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	link      = regexp.MustCompile(`\]\(([^():#]*)(?:#([^()]*))?\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug = regexp.MustCompile(`[^\w -]`)
)

func hasHeading(page []byte, slug string) bool {
	for _, h := range heading.FindAllSubmatch(page, -1) {
		if strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(string(h[1])), ""), " ", "-") == slug {
			return true
		}
	}
	return false
}

func TestEachLinkInTheManualLeadsSomewhere(t *testing.T) {
	top, _ := filepath.Glob("../*.md")
	docs, _ := filepath.Glob("../docs/*.md")
	for _, page := range append(top, docs...) {
		for _, m := range link.FindAllStringSubmatch(string(read(t, page)), -1) {
			target, slug := page, m[2]
			if m[1] != "" {
				target = filepath.Join(filepath.Dir(page), m[1])
			}
			if _, err := os.Stat(target); err != nil || slug != "" && !hasHeading(read(t, target), slug) {
				t.Errorf("%s has a link that leads nowhere: %s", page, m[0][1:])
			}
		}
	}
}
