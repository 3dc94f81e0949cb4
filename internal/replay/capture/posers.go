package capture

import (
	"maps"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/idlewheel/idlewheel/internal/packet"
)

// fingerprint stands for a UDP datagram, whatever NAT does to its addresses.
type fingerprint uint64

// fingerprintOf reads no more than a small snap length leaves: the header of
// PFCP or of GTP-U.
func fingerprintOf(u packet.UDP) fingerprint {
	return fingerprint(xxhash.Sum64(u.Payload[:min(len(u.Payload), 16)]) + uint64(u.Length))
}

// posers holds the subscribers' datagrams that look like N4 or GTP-U, with when
// each was seen inside a G-PDU. A capture of all interfaces has them on N6 too,
// where nothing else tells them from the core's own.
type posers map[fingerprint]time.Duration

func (p posers) learn(gtp packet.UDP, at time.Duration) {
	for ip := range gtp.Subscribers {
		if u, ok := ip.Innermost().UDP(); ok && (u.IsGTPU() || isN4(u)) {
			p[fingerprintOf(u)] = at
		}
	}
}

func (p posers) has(f fingerprint) bool {
	_, ok := p[f]
	return ok
}

func (p posers) forgetBefore(at time.Duration) {
	maps.DeleteFunc(p, func(_ fingerprint, seen time.Duration) bool { return seen < at })
}
