package text

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestSafe(t *testing.T) {
	for in, want := range map[string]string{
		"internet":         "internet",
		"münchen.例":        "münchen.例",
		"a\x1b[2Jb":        `a\x1b[2Jb`,
		"one\nforged\trow": `one\nforged\trow`,
		"\u202egnirts":     `\u202egnirts`,
		"\xff\u009b":       `\xff\u009b`,
	} {
		if got := Safe(in); got != want {
			t.Errorf("Safe(%q) = %q, want %q", in, got, want)
		}
	}
}

func FuzzSafe(f *testing.F) {
	f.Add("a\x1b]0;title\a\xc3")
	f.Fuzz(func(t *testing.T, in string) {
		got := Safe(in)
		if !utf8.ValidString(got) || strings.ContainsFunc(got, func(r rune) bool { return !strconv.IsPrint(r) }) {
			t.Fatalf("Safe(%q) = %q", in, got)
		}
	})
}

func TestDurationIsNeverRoundedUp(t *testing.T) {
	for d, want := range map[time.Duration]string{
		0:                                "0s",
		250 * time.Millisecond:           "250ms",
		2999 * time.Millisecond:          "2.9s",
		10 * time.Minute:                 "10m",
		time.Hour - time.Millisecond:     "59m59s",
		65*time.Minute + 59*time.Second:  "1h5m",
		51*time.Hour + 59*time.Minute:    "2d3h",
		time.Minute + 1*time.Millisecond: "1m",
	} {
		if got := Duration(d); got != want {
			t.Errorf("Duration(%v) = %s, want %s", d, got, want)
		}
	}
}

func TestCount(t *testing.T) {
	for n, want := range map[int]string{0: "0", 999: "999", 1000: "1,000", 10_000_000: "10,000,000", -100: "-100", -1234: "-1,234"} {
		if got := Count(n); got != want {
			t.Errorf("Count(%d) = %s, want %s", n, got, want)
		}
	}
}

func TestSuggest(t *testing.T) {
	valid := []string{"timeout", "dryRun", "interfaces", "maxSessions", "dnn"}
	for word, want := range map[string]string{
		"timout":       "did you mean timeout?",
		"idleTimeout":  "did you mean timeout?",
		"dry_run":      "did you mean dryRun?",
		"max-sessions": "did you mean maxSessions?",
		"DNN":          "did you mean dnn?",
		"colour":       "expected one of timeout, dryRun, interfaces, maxSessions, dnn",
	} {
		if got := Suggest(word, valid); got != want {
			t.Errorf("Suggest(%q) = %q, want %q", word, got, want)
		}
	}
}

func TestTableAlignsSafeCells(t *testing.T) {
	var out strings.Builder
	table := NewTable(&out, "DNN", "STATE")
	table.Row("münchen", "idle")
	table.Row("", "a\nb")
	if err := table.Flush(); err != nil {
		t.Fatal(err)
	}
	if want := "DNN      STATE\nmünchen  idle\n-        a\\nb\n"; out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}

func TestTableWritesBeforeItsEnd(t *testing.T) {
	var out strings.Builder
	table := NewTable(&out)
	const rows = 10 * lookahead
	for range rows {
		table.Row("imsi-999700000000007")
	}
	if written := strings.Count(out.String(), "\n"); written < rows-2*lookahead {
		t.Errorf("only %d of %d rows were written before Flush", written, rows)
	}
}

func TestSafeJSONEscapesWhatATerminalWouldObey(t *testing.T) {
	var out strings.Builder
	if err := json.NewEncoder(SafeJSON(&out)).Encode("é\u009b\u202e\U000e0001"); err != nil {
		t.Fatal(err)
	}
	if want := `"é\u009b\u202e\udb40\udc01"` + "\n"; out.String() != want {
		t.Errorf("got %s, want %s", &out, want)
	}
}

func TestSentenceLeavesNamesAlone(t *testing.T) {
	for clause, want := range map[string]string{"the disk": "The disk", "maxSessions is": "maxSessions is", "api.listen": "api.listen", "": ""} {
		if got := Sentence(clause); got != want {
			t.Errorf("Sentence(%q) = %q, want %q", clause, got, want)
		}
	}
}
