package pfcp

import (
	"math/bits"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
)

// maxPaths bounds each table about peers. What has been silent longest makes room.
const maxPaths = 4096

// paths holds what the datagrams between two peers show, whatever is in them.
type paths struct {
	mem     Memory
	entries []path // the used ones come first
	byKey   map[uint64]*path
	// The entries that were used last, for a speaker and for an exchange.
	speaker, exchange *path
}

// path is about the requests from one node to another. An entry under one
// address's key is about that receiver alone. Any value of it is safe to use.
type path struct {
	key uint64
	// heard is when the receiver last sent something. It needs no journal.
	heard time.Duration
	run   run
	// port is where the receiver takes requests.
	port uint16
	_    [6]byte
}

// run is a stretch of time in which the sender's sequence numbers had no gap.
type run struct {
	since, until time.Duration
	// ahead has bit n set if the number last+1+n has been seen out of turn.
	ahead uint64
	last  Seq
	_     [4]byte
}

func newPaths(mem Memory) (*paths, error) {
	entries, err := arena.Array[path](mem, "pfcp.paths", maxPaths)
	if err != nil {
		return nil, err
	}
	ps := &paths{mem: mem, entries: entries, byKey: map[uint64]*path{}, speaker: new(path), exchange: new(path)}
	for i := 0; i < len(entries) && entries[i].key != 0 && ps.byKey[entries[i].key] == nil; i++ {
		ps.byKey[entries[i].key] = &entries[i]
	}
	return ps, nil
}

func (n node) key() uint64 { return n.addr.key() + uint64(n.port) }

func pathKey(from, to node) uint64 { return mix(from.key(), to.key()) | 1 }

// use returns the entry of a key, which is new if need be, and keeps it in *last.
func (ps *paths) use(key uint64, last **path) *path {
	if (*last).key == key {
		return *last
	}
	p := ps.byKey[key]
	if p == nil {
		p = &ps.entries[min(len(ps.byKey), len(ps.entries)-1)]
		for i := 0; len(ps.byKey) == len(ps.entries) && i < len(ps.entries); i++ {
			if ps.entries[i].heard < p.heard {
				p = &ps.entries[i]
			}
		}
		if ps.byKey[p.key] == p {
			delete(ps.byKey, p.key)
		}
		*arena.Edit(ps.mem, p) = path{key: key}
		ps.byKey[key] = p
	}
	*last = p
	return p
}

// spoke takes a datagram that was Sent.
func (ps *paths) spoke(d *datagram) {
	ps.use(d.from.addrKey|1, &ps.speaker).heard = d.Time
}

// answered takes an exchange of which both halves were seen.
func (ps *paths) answered(x *exchange) {
	p := arena.Edit(ps.mem, ps.use(pathKey(x.asker, x.answerer), &ps.exchange))
	p.heard, p.port = x.Time, x.Src.Port()
	p.run.add(x.response.seq, x.tx.at, x.Time)
}

// add takes the number of an exchange. Responses may overtake one another by a
// little, so a gap counts only once it is wide or old.
func (r *run) add(seq Seq, asked, answered time.Duration) {
	const patience = 2 * time.Second
	skipped := (seq - r.last - 1) % (1 << 24)
	if r.since == 0 || skipped >= 64 || r.ahead != 0 && answered-r.until > patience && skipped > 0 {
		*r = run{since: answered + 1, until: asked, last: seq}
		return
	}
	r.ahead |= 1 << skipped
	if n := bits.TrailingZeros64(^r.ahead); n > 0 {
		r.last, r.ahead, r.until = (r.last+Seq(n))%(1<<24), r.ahead>>n, max(r.until, asked)
	}
}

// listener returns where an SMF of a group takes requests. That is Port, unless
// the UPF's own requests go to another, or the UPF has Port at the same address.
func (ps *paths) listener(g *group, smf address) netip.AddrPort {
	port := uint16(Port)
	if smf == g.upf && g.smfPort != 0 && g.upfPort == Port {
		port = g.smfPort
	} else if p := ps.byKey[pathKey(node{addr: g.upf}, node{addr: smf})]; p != nil && p.port != 0 {
		port = p.port
	}
	return netip.AddrPortFrom(smf.addr(), port)
}

// LastHeard returns when a datagram was last Sent from a UPF's address, and
// false if none has been.
func (f *Follower) LastHeard(upf netip.Addr) (time.Duration, bool) {
	if p := f.paths.byKey[addressOf(upf).key()|1]; p != nil {
		return p.heard, true
	}
	return 0, false
}

// Unbroken reports whether the sequence numbers of a session's SMF prove that
// none of its requests to the session's UPF was missed from one time to another.
// That takes an exchange before the span and one after it, and no gap since. An
// SMF that numbers its requests to several UPFs together seldom proves it.
func (f *Follower) Unbroken(s *Session, from, to time.Duration) bool {
	g := f.table.group(s.group)
	smf, upf := node{addr: g.smfVia, port: g.smfPort}, node{addr: g.upf}
	if smf.port != 0 {
		upf.port = g.upfPort
	}
	unbroken := func(smf node) bool {
		p := f.paths.byKey[pathKey(smf, upf)]
		return p != nil && p.run.since != 0 && p.run.since <= from+1 && p.run.until >= to
	}
	for fellow := range f.nodes.fellows(node{id: g.smfNode}, upf) {
		if !unbroken(node{addr: fellow}) {
			return false
		}
	}
	return unbroken(smf)
}
