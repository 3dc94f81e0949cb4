package slice

import (
	"iter"
	"slices"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// The API tells of PDU sessions, and N4 of their parts, one on each UPF. Joins
// between them are not stored, so one comes apart as soon as it is in doubt.

// matches reports whether l could be s, given that no SUPI says otherwise. Two
// of SUPI, address and DNN must agree, and nothing that both know may differ.
func (l *leg) matches(s *pdu) bool {
	address := l.v4
	if s.address.Is6() {
		address = l.v6
	}
	hasAddress, hasDNN := address.IsValid() && s.address.IsValid(), l.dnn != "" && s.dnn != ""
	switch {
	case l.ended, !l.slice.IsZero() && l.slice != s.slice, hasDNN && l.dnn != s.dnn, hasAddress && address != network(s.address):
		return false
	case l.anonymous:
		return hasAddress && hasDNN
	}
	return hasAddress || hasDNN
}

// sibling reports whether two legs are parts of one PDU session.
func (l *leg) sibling(other *leg) bool {
	if l.upf == other.upf || differ(l.v4, other.v4) || differ(l.v6, other.v6) || differ(l.dnn, other.dnn) {
		return false
	}
	sameAddress := l.v4.IsValid() && l.v4 == other.v4 || l.v6.IsValid() && l.v6 == other.v6
	sameContext := l.smf.IsValid() && l.smf == other.smf && l.cpSEID == other.cpSEID
	chained := (l.branch || l.intermediate) && (other.branch || other.intermediate)
	return sameContext || chained || sameAddress && !l.anonymous && !other.anonymous // pools may overlap
}

// differ reports whether two values are both known, and not the same.
func differ[T comparable](a, b T) bool {
	var unknown T
	return a != unknown && b != unknown && a != b
}

// parts returns the legs that are joined with s, which may be nil. That is all
// that match it, if they are siblings and match no other session.
func (u *ue) parts(s *pdu) (parts []*leg) {
	for i := range u.legs {
		l := &u.legs[i]
		if s == nil || !l.matches(s) {
			continue
		}
		if u.onlyMatch(l) == nil || slices.ContainsFunc(parts, func(other *leg) bool { return !l.sibling(other) }) {
			return nil
		}
		parts = append(parts, l)
	}
	return parts
}

func (u *ue) onlyMatch(l *leg) (found *pdu) {
	for i := range u.sessions {
		if s := &u.sessions[i]; l.matches(s) {
			if found != nil {
				return nil
			}
			found = s
		}
	}
	return found
}

// legOf returns the part that stands for s: if it can, one that faces the UE.
func (u *ue) legOf(s *pdu) (found *leg) {
	for _, l := range u.parts(s) {
		if found == nil || found.branch && !l.branch {
			found = l
		}
	}
	return found
}

func (u *ue) sessionOf(l *leg) *pdu {
	if s := u.onlyMatch(l); len(u.parts(s)) > 0 {
		return s
	}
	return nil
}

// carriesAll reports whether l is a part of s, and no other part can be busy while it is idle.
func (u *ue) carriesAll(l *leg, s *pdu) bool {
	parts := u.parts(s)
	return slices.Contains(parts, l) && !slices.ContainsFunc(parts, func(other *leg) bool { return other != l && (l.branch || !other.branch) })
}

// alone reports whether l is a session that only N4 tells of.
func (u *ue) alone(l *leg) bool { return !l.ended && u.sessionOf(l) == nil }

// emergency reports whether l is, or could be, an emergency session.
func (u *ue) emergency(l *leg) bool {
	return l.emergency || slices.ContainsFunc(u.sessions, func(s pdu) bool { return s.emergency && l.matches(&s) })
}

// spared reports whether a session, as uses yields it, must never be released.
func (u *ue) spared(s *pdu, l *leg) bool {
	return s != nil && s.emergency || l != nil && u.emergency(l)
}

// uses yields each session on a slice once, as the API and N4 know it. One of
// the two may be nil.
func (u *ue) uses(id sbi.SNSSAI) iter.Seq2[*pdu, *leg] {
	return func(yield func(*pdu, *leg) bool) {
		for i := range u.sessions {
			if s := &u.sessions[i]; s.slice == id && !yield(s, u.legOf(s)) {
				return
			}
		}
		for i := range u.legs {
			if l := &u.legs[i]; l.slice == id && u.alone(l) && !yield(nil, l) {
				return
			}
		}
	}
}
