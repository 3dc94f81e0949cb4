package session

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// supiRoom holds any IMSI as a SUPI, so that reading one allocates nothing.
const supiRoom = 32

// SUPIPattern is a SUPI, or the start of one followed by "*".
type SUPIPattern string

// UnmarshalText takes the spellings of sbi.ParseSUPI, and their prefixes.
func (p *SUPIPattern) UnmarshalText(text []byte) error {
	prefix, isPrefix := strings.CutSuffix(string(text), "*")
	switch {
	case strings.Contains(prefix, "*") || isPrefix && prefix == "":
		return errors.New(`a "*" may only end a prefix, as in imsi-99970*`)
	case isPrefix:
		return p.setPrefix(prefix)
	}
	supi, err := sbi.ParseSUPI(prefix)
	*p = SUPIPattern(supi)
	return err
}

func (p *SUPIPattern) setPrefix(prefix string) error {
	const imsi = "imsi-"
	digits := strings.TrimPrefix(strings.ToLower(prefix), imsi)
	switch {
	case strings.Trim(digits, "0123456789") == "" && len(digits) <= 15:
		prefix = imsi + digits
	case strings.HasPrefix(strings.ToLower(prefix), imsi) || !sbi.SUPI(prefix+"x").Typed():
		return errors.New("no SUPI starts so: give the first digits of an IMSI, or start with nai-, gci- or gli-")
	}
	*p = SUPIPattern(prefix + "*")
	return nil
}

// Covers reports whether wide names every subscriber that narrow does. An empty narrow names all.
func Covers(wide, narrow []SUPIPattern) bool {
	return len(narrow) > 0 && !slices.ContainsFunc(narrow, func(p SUPIPattern) bool {
		return !slices.ContainsFunc(wide, func(w SUPIPattern) bool {
			prefix, isPrefix := strings.CutSuffix(string(w), "*")
			return w == p || isPrefix && strings.HasPrefix(string(p), prefix)
		})
	})
}

// subscribers is a list of SUPIPatterns, which may be long. Nil admits everyone.
type subscribers struct {
	exact    map[sbi.SUPI]bool
	prefixes [][]byte
}

func subscribersOf(rules []Rule) []*subscribers {
	sets := make([]*subscribers, len(rules))
	for i := range rules {
		sets[i] = newSubscribers(rules[i].SUPI)
	}
	return sets
}

func newSubscribers(patterns []SUPIPattern) *subscribers {
	if len(patterns) == 0 {
		return nil
	}
	set := &subscribers{exact: map[sbi.SUPI]bool{}}
	for _, pattern := range patterns {
		if prefix, ok := strings.CutSuffix(string(pattern), "*"); ok {
			set.prefixes = append(set.prefixes, []byte(prefix))
		} else {
			set.exact[sbi.SUPI(pattern)] = true
		}
	}
	return set
}

func (set *subscribers) admit(s *pfcp.Session) bool {
	if set == nil {
		return true
	}
	var room [supiRoom]byte
	supi := s.AppendSUPI(room[:0])
	return set.exact[sbi.SUPI(supi)] || slices.ContainsFunc(set.prefixes, func(prefix []byte) bool { return bytes.HasPrefix(supi, prefix) })
}
