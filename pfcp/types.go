package pfcp

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Port is the UDP port on which PFCP requests are received.
const Port = 8805

// SEID is a session endpoint identifier. Each end of a session chooses its own.
type SEID uint64

// String returns the SEID in hexadecimal, as in "0x906".
func (s SEID) String() string { return "0x" + strconv.FormatUint(uint64(s), 16) }

// MarshalText returns the form of String.
func (s SEID) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads the form of String.
func (s *SEID) UnmarshalText(text []byte) error {
	digits, ok := strings.CutPrefix(string(text), "0x")
	v, err := strconv.ParseUint(digits, 16, 64)
	if !ok || err != nil {
		return fmt.Errorf("%q is not a SEID: write up to 16 hex digits after 0x", text)
	}
	*s = SEID(v)
	return nil
}

// TEID is a GTP-U tunnel endpoint identifier, chosen by the tunnel's receiver.
type TEID uint32

// Seq is a 24-bit PFCP sequence number.
type Seq uint32

// Tunnel is one direction of a GTP-U path: where its packets go, and their TEID.
type Tunnel struct {
	Addr netip.Addr
	TEID TEID
}

// Origin says how a datagram relates to the observing host.
type Origin uint8

const (
	// Received datagrams came in for an address of this host.
	Received Origin = iota
	// Sent datagrams were written by a socket of this host. A capture has no
	// host, so all of its datagrams count as sent.
	Sent
	// Taken datagrams answer a Reporter's request, and were kept from the UPF.
	Taken
)

// Datagram is a whole UDP datagram on N4. It may bundle several messages.
type Datagram struct {
	// Time is a reading of the monotonic clock that drives the Follower.
	Time     time.Duration
	Src, Dst netip.AddrPort
	Origin   Origin
	// Payload may be cut short, and is valid only during the call that takes it.
	Payload []byte
}

// Cause is the outcome that a response gives (TS 29.244 8.2.1).
type Cause uint8

const (
	causePartial     Cause = 3
	causeRejected    Cause = 64
	causeNoContext   Cause = 65
	causeCongestion  Cause = 74
	causeNoResources Cause = 75
	causeRedirection Cause = 78
)

func (c Cause) accepted() bool { return c != 0 && c < causeRejected }

// Memory is where a Follower and a Reporter keep what must survive a crash.
// Given the same regions again, as they were at the last Commit, new ones
// carry on from there.
type Memory interface {
	// Region returns the named region, zeroed when new and aligned to 64 bytes.
	Region(name string, size int) ([]byte, error)
	// Save is called before b, a part of a region, changes.
	Save(b []byte)
	// Commit is called whenever the regions are consistent, after any callback
	// that the change caused.
	Commit()
}
