package text

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// SafeJSON returns a writer for a json.Encoder that escapes what JSON allows as
// it is, and a terminal would obey: C1 controls and direction overrides.
func SafeJSON(w io.Writer) io.Writer { return safeJSON{w} }

type safeJSON struct{ w io.Writer }

func hidden(r rune) bool { return r > '~' && !strconv.IsPrint(r) }

func (s safeJSON) Write(object []byte) (int, error) {
	if !bytes.ContainsFunc(object, hidden) {
		return s.w.Write(object)
	}
	var safe []byte
	for _, r := range string(object) {
		if !hidden(r) {
			safe = utf8.AppendRune(safe, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			safe = fmt.Appendf(safe, `\u%04x`, unit)
		}
	}
	if _, err := s.w.Write(safe); err != nil {
		return 0, err
	}
	return len(object), nil
}
