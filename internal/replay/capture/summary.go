package capture

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Summary describes the frames that have been read.
type Summary struct {
	Start  time.Time     // of the first frame
	Length time.Duration // from the first frame to the last

	Frames         int
	Datagrams      int // on N4
	Establishments Establishments

	CutN4     int // datagrams that lack their end, or a fragment
	CutGTPU   int // frames that end before a GTP-U header
	Misplaced int // inputs too far out of order to be put back

	UnknownLinks int      // frames of a link type that cannot be read
	UnknownLink  LinkType // the last such type

	Wrapped  int    // frames with a G-PDU in a wrapping that cannot be read
	Wrapping string // of the last of them
	// Encrypted counts IPsec's packets by each of their addresses, for the first
	// thousand or so.
	Encrypted map[netip.Addr]int

	Dropped  uint64 // packets that the recorder says it lost
	Gaps     []Gap
	CutShort []Cut
	Empty    []string // files of a set that were skipped
}

// Cut is a file that ends within a frame.
type Cut struct {
	Name   string
	Frames int // the whole ones
}

// unread takes a frame that is neither N4 nor GTP-U. The packet is the innermost
// that could be read, if there was any.
func (s *Summary) unread(data []byte, etherType uint16, ip packet.IP) {
	const maxEncrypted = 1024
	switch {
	case ip.IsICMP(), ip.IsLaterFragment():
	case ip.IsEncrypted():
		if s.Encrypted == nil {
			s.Encrypted = make(map[netip.Addr]int)
		}
		for _, addr := range [...]netip.Addr{ip.Src, ip.Dst} {
			if len(s.Encrypted) < maxEncrypted || s.Encrypted[addr] > 0 {
				s.Encrypted[addr]++
			}
		}
	case packet.HidesGPDU(data):
		s.Wrapped++
		s.Wrapping = wrappingOf(etherType, ip)
	}
}

func wrappingOf(etherType uint16, ip packet.IP) string {
	if u, ok := ip.UDP(); ok {
		return fmt.Sprint("UDP port ", u.Dst.Port())
	}
	if ip.Dst.IsValid() {
		return fmt.Sprint("IP protocol ", ip.Protocol())
	}
	return fmt.Sprintf("EtherType %#04x", etherType)
}

// firstRefusal is the least PFCP cause that refuses a request.
const firstRefusal = 64

// Establishments counts the messages that begin sessions, copies included.
type Establishments struct {
	Requests, Responses int
	// Refused counts each refusal once. Cause is that of the last.
	Refused int
	Cause   pfcp.Cause
}
