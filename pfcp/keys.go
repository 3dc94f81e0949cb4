package pfcp

import (
	"net/netip"

	"github.com/cespare/xxhash/v2"
)

// The indexes of a table. One that lists no session takes no memory.
const (
	byUP = iota
	byCP
	byFormerCP
	bySUPI
	byUE4
	byUE6
	byDownlink // the first downlink tunnel in use
	byDormant  // the first one that is dormant or was refused
	numIndexes
)

// keys holds a session's key in each index. Zero means that it is not listed.
type keys [numIndexes]uint64

func seidKey(seid SEID) uint64 { return uint64(seid) | 1<<63 }

func supiKey(digits imsi, text []byte) uint64 {
	if len(text) > 0 {
		return xxhash.Sum64(text) | 1
	}
	return uint64(digits)
}

// ueKey takes the first 64 bits of an IPv6 address.
func ueKey(addr netip.Addr) uint64 {
	a := addressOf(addr)
	if addr.Is4() {
		return a.second
	}
	return a.first
}

func tunnelKey(addrID uint32, teid TEID) uint64 { return uint64(addrID)<<32 | uint64(teid) }

// keysOf takes a session that has been stored.
func keysOf(s *Session) (k keys) {
	k[byUP], k[bySUPI], k[byUE4] = seidKey(s.UPSEID), supiKey(s.imsi, s.supi), ueKey(s.UEAddress)
	if !s.Anonymous {
		k[byCP] = seidKey(s.CPSEID)
	}
	if s.has(recFormer) {
		k[byFormerCP] = seidKey(s.formerCP)
	}
	if s.UEPrefix.IsValid() {
		k[byUE6] = ueKey(s.UEPrefix.Addr())
	}
	for i := len(s.rules) - 1; i >= 0; i-- {
		switch r := &s.rules[i]; {
		case r.addrID == 0 || !r.downlink():
		case r.state == inUse:
			k[byDownlink] = tunnelKey(r.addrID, r.teid)
		case r.state == dormant || r.state == refused:
			k[byDormant] = tunnelKey(r.addrID, r.teid)
		}
	}
	return k
}

func (t *table) reindex(id SessionID, before *keys, after keys) {
	for i := range after {
		if before[i] == after[i] {
			continue
		}
		if before[i] != 0 {
			t.indexes[i].remove(before[i], uint32(id))
		}
		if after[i] != 0 {
			t.indexes[i].add(after[i], uint32(id))
		}
	}
}

// find returns a session that match accepts, among those that an index lists under seid.
func (t *table) find(by int, seid SEID, match func(*record, *group) bool) (found SessionID, ok bool) {
	t.indexes[by].each(seidKey(seid), func(id uint32) bool {
		r := &t.records[id]
		found, ok = SessionID(id), match(r, t.group(r.group))
		return !ok
	})
	return found, ok
}
