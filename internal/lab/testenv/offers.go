package testenv

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// StillOffers fails the test for each line of a file that is not in offered. The
// file lists what users already rely on. With IDLEWHEEL_PIN set, as for a
// release, all that is offered is added to it.
func StillOffers(tb testing.TB, file string, offered []string) {
	tb.Helper()
	text, err := os.ReadFile(file)
	if err != nil {
		tb.Fatal(err)
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range promised {
		if !slices.Contains(offered, line) {
			tb.Errorf("%s promises what has changed or gone: %s", file, line)
		}
	}
	if os.Getenv("IDLEWHEEL_PIN") != "" {
		all := slices.Compact(slices.Sorted(slices.Values(append(promised, offered...))))
		if err := os.WriteFile(file, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			tb.Fatal(err)
		}
	}
}
