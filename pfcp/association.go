package pfcp

import (
	"iter"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// associations holds what each node said of itself when it last set one up.
type associations struct {
	mem     Memory
	entries []association // the used ones come first
}

// association is one side of an association. Any value of it is safe to use.
type association struct {
	node     nodeKey
	peer     uint64 // the key of the other side's address
	set      uint64 // of an SMF whose sessions the others of its set can keep; or zero
	at       time.Duration
	addr     address
	started  uint32
	released bool
	_        [3]byte
}

func newAssociations(mem Memory) (associations, error) {
	entries, err := arena.Array[association](mem, "pfcp.associations", maxPaths)
	return associations{mem, entries}, err
}

// with yields the associations that nodes have with peer.
func (as associations) with(peer node) iter.Seq[*association] {
	return func(yield func(*association) bool) {
		key := peer.key()
		for i := 0; i < len(as.entries) && as.entries[i].node != 0; i++ {
			if a := &as.entries[i]; a.peer == key && !yield(a) {
				return
			}
		}
	}
}

func (as associations) find(n, peer node) *association {
	for a := range as.with(peer) {
		if a.node == n.id {
			return a
		}
	}
	return nil
}

// add takes what n said in an Association Setup, and what its peer said.
func (as associations) add(n, peer node, said, peerSaid ies, now time.Duration) {
	stamp, ok := readStamp(said)
	if n.id == 0 || !ok {
		return
	}
	a := as.find(n, peer)
	if a == nil {
		a = as.oldest()
	}
	*arena.Edit(as.mem, a) = association{node: n.id, peer: peer.key(), at: now, addr: n.addr, started: stamp}
	// MPAS (8.2.25) lets each SMF of a set have an association of its own.
	const mpasOctet, mpas = 3, 0x01
	if set, features := said.first(ie.SMFSetID), peerSaid.first(ie.UPFunctionFeatures); len(set) > 1 && len(features) > mpasOctet && features[mpasOctet]&mpas != 0 {
		a.set = xxhash.Sum64(set[1:]) | 1
	}
}

func (as associations) oldest() *association {
	oldest := &as.entries[0]
	for i := range as.entries {
		a := &as.entries[i]
		if a.node == 0 {
			return a
		}
		if a.at < oldest.at {
			oldest = a
		}
	}
	return oldest
}

func (as associations) release(n, peer node) {
	if a := as.find(n, peer); a != nil {
		arena.Edit(as.mem, a).released = true
	}
}

// fellows yields the addresses of the other SMFs of n's set that have an
// association with upf.
func (as associations) fellows(n, upf node) iter.Seq[address] {
	return func(yield func(address) bool) {
		own := as.find(n, upf)
		if own == nil || own.set == 0 {
			return
		}
		for a := range as.with(upf) {
			if a != own && a.set == own.set && !a.released && !yield(a.addr) {
				return
			}
		}
	}
}

// heir returns an SMF that keeps the sessions of n, or none.
func (as associations) heir(n, upf node) address {
	for fellow := range as.fellows(n, upf) {
		return fellow
	}
	return address{}
}

// vouch reports whether a node has given peer this stamp in an association.
func (as associations) vouch(peer node, stamp uint32) bool {
	for a := range as.with(peer) {
		if a.started == stamp {
			return true
		}
	}
	return false
}

// restart notes the new stamp of the node at an address. It reports false if
// several are there, since a heartbeat does not say which of them sent it.
func (as associations) restart(n, peer node, stamp uint32) bool {
	var only *association
	for a := range as.with(peer) {
		switch {
		case a.addr != n.addr || a.released:
		case only != nil:
			return false
		default:
			only = a
		}
	}
	if only != nil {
		arena.Edit(as.mem, only).started = stamp
	}
	return true
}
