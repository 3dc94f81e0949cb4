//go:build linux

package lab

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// ID numbers a Lab's sessions from 1, and is never used twice. All of a
// session's identifiers follow from it, so the peers keep no other map.
type ID uint32

const (
	idBits = 26
	maxID  = 1<<idBits - 1

	cpSEIDBase = 0xc << 32
	upSEIDBase = 0xa << 32

	// Multiplying by scatter spreads TEIDs as a random allocator would, and
	// multiplying by gather undoes it.
	scatter = 0x9e3779b1
	gather  = 0x0e8b2f51
)

// CPSEID returns the SMF's name for the session.
func (id ID) CPSEID() pfcp.SEID { return cpSEIDBase | pfcp.SEID(id) }

// UPSEID returns the UPF's name for the session.
func (id ID) UPSEID() pfcp.SEID { return upSEIDBase | pfcp.SEID(id) }

// SUPI returns the session's subscriber, unless its Spec names another.
func (id ID) SUPI() sbi.SUPI { return sbi.SUPI(fmt.Sprintf("imsi-99970%010d", id)) }

// GPSI returns that subscriber's telephone number.
func (id ID) GPSI() sbi.GPSI { return sbi.GPSI(fmt.Sprintf("msisdn-999%09d", id)) }

// UEAddress returns the address that the UE has in the session.
func (id ID) UEAddress() netip.Addr {
	return netip.AddrFrom4([4]byte{10 + byte(id>>24), byte(id >> 16), byte(id >> 8), byte(id)})
}

func idOfAddress(addr netip.Addr) ID { return ID(be.Uint32(addr.AsSlice()) - 10<<24) }

// IDOf returns the session that has this SEID at either end.
func IDOf(seid pfcp.SEID) ID { return ID(seid & maxID) }

func (id ID) uplinkTEID() uint32 { return uint32(id) * scatter }

func (id ID) downlinkTEID(handovers uint8) uint32 {
	return (uint32(id) | uint32(handovers)<<idBits) * scatter
}

func idOfTEID(teid uint32) ID { return ID(teid * gather & maxID) }

// Spec describes sessions to establish. The zero value is a session on no
// slice, with the DNN "internet" and a subscriber of its own.
type Spec struct {
	SUPI   sbi.SUPI // of the form imsi-…
	SNSSAI sbi.SNSSAI
	DNN    string
	// Delegated puts OtherSMF in the CP F-SEID, so that reports go there.
	Delegated bool
	// Timer, unless zero, goes to the UPF as the User Plane Inactivity Timer.
	Timer time.Duration
	// Expect, unless zero, is the timer that the daemon's own policy should
	// give. It stands in for Config.Timeout when reports are judged.
	Expect time.Duration

	// toSMF adds a FAR towards the SMF, whose TEID is the session's ID.
	toSMF bool
	// nameless leaves the SUPI and the DNN out.
	nameless bool
}

// session is the truth about one session. Times are on the Lab's clock.
type session struct {
	// active is no later than its last packet, or the start of its timer.
	active time.Duration
	// woke is when a silence as long as the timer last ended.
	woke      time.Duration
	timer     time.Duration
	lastSeq   pfcp.Seq // of its last report
	attempts  uint8    // copies of that report so far
	handovers uint8
	live      bool
	accepted  bool // a report of this idle spell was accepted
	confirmed bool // its release takes a further report, as a proof
}

// touch notes activity that the kernel saw between two times.
func (s *session) touch(from, to time.Duration) {
	if to-s.active >= s.timer {
		s.woke = to
	}
	s.active, s.accepted = max(s.active, from), false
}

// Live reports whether the SMF and the UPF hold the session.
func (l *Lab) Live(id ID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return int(id) < len(l.sessions) && l.sessions[id].live
}

// Silence returns how long the session has carried nothing.
func (l *Lab) Silence(id ID) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.Now() - l.sessions[id].active
}

// update calls f on the record of each session.
func (l *Lab) update(ids []ID, f func(ID, *session)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, id := range ids {
		f(id, &l.sessions[id])
	}
}

// forgetSessions is what both peers do when either has lost its state.
func (l *Lab) forgetSessions() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i := range l.sessions {
		l.sessions[i].live = false
	}
}
