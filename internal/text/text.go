// Package text prepares values for a person's terminal.
package text

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"
)

// Safe returns s with Go escapes in place of all that is not printable:
// control codes, line breaks, direction overrides and invalid UTF-8. Text from
// the wire then cannot move the cursor or forge a row.
func Safe(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return s
	}
	var b strings.Builder
	for s != "" {
		r, size := utf8.DecodeRuneInString(s)
		if strconv.IsPrint(r) && (r != utf8.RuneError || size > 1) {
			b.WriteRune(r)
		} else {
			quoted := strconv.Quote(s[:size])
			b.WriteString(quoted[1 : len(quoted)-1])
		}
		s = s[size:]
	}
	return b.String()
}

// Duration returns d in at most two units, cut short and never rounded up:
// "250ms", "3.2s", "10m", "1h5m", "2d3h".
func Duration(d time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case d < time.Second:
		return d.Truncate(time.Millisecond).String()
	case d < time.Minute:
		return d.Truncate(100 * time.Millisecond).String()
	case d < time.Hour:
		return twoUnits(d/time.Minute, "m", d%time.Minute/time.Second, "s")
	case d < day:
		return twoUnits(d/time.Hour, "h", d%time.Hour/time.Minute, "m")
	}
	return twoUnits(d/day, "d", d%day/time.Hour, "h")
}

func twoUnits(major time.Duration, majorUnit string, minor time.Duration, minorUnit string) string {
	if minor == 0 {
		return fmt.Sprintf("%d%s", major, majorUnit)
	}
	return fmt.Sprintf("%d%s%d%s", major, majorUnit, minor, minorUnit)
}

// Count returns n with commas between its thousands.
func Count[N ~int | ~int64 | ~uint64](n N) string {
	digits := fmt.Sprintf("%d", n)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Sentence gives a clause its capital, unless it begins with a name such as
// maxSessions or api.listen.
func Sentence(clause string) string {
	word, _, _ := strings.Cut(clause, " ")
	if word == "" || word == "idlewheel" || strings.Trim(word, "abcdefghijklmnopqrstuvwxyz,:") != "" {
		return clause
	}
	return strings.ToUpper(clause[:1]) + clause[1:]
}

// Few lists at most so many items, and counts the rest.
func Few[T any](items []T, most int) string {
	var shown []string
	for _, item := range items[:min(len(items), most)] {
		shown = append(shown, fmt.Sprint(item))
	}
	list := strings.Join(shown, ", ")
	if more := len(items) - most; more > 0 {
		list += " and " + Count(more) + " more"
	}
	return list
}
