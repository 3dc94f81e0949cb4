package capture

import (
	"net/netip"
	"slices"
)

// Traffic sums up the G-PDUs that Stamps has counted.
type Traffic struct {
	GPDUs  int
	Strays int // on tunnels that N4 never named
	// Received and Sent are those that may have gone to a UPF, and come from one.
	Received, Sent int
	// Roles is all that N4 has shown any address to be.
	Roles Role
	// Unanswered lists the tunnels' addresses that sent many G-PDUs and got none.
	Unanswered []netip.Addr
}

func (t *Traffic) count(w way) {
	t.GPDUs++
	if w&received != 0 {
		t.Received++
	}
	if w&sent != 0 {
		t.Sent++
	}
}

// Traffic returns the sums so far.
func (s *Stamps) Traffic() Traffic {
	const many = 20
	t := s.traffic
	for _, a := range s.addresses {
		t.Roles |= a.role
		if a.role&(Local|Peer) != 0 && a.to == 0 && a.from >= many {
			t.Unanswered = append(t.Unanswered, a.Addr)
		}
	}
	slices.SortFunc(t.Unanswered, netip.Addr.Compare)
	return t
}
