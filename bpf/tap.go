//go:build linux

package bpf

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// lossHashes matches c/loss.h.
const lossHashes = 3

// Tap yields the N4 datagrams of this host, in the order that the hooks saw them.
// One goroutine uses it, but any may call Wake.
//
// Reading frees nothing. Store [Tap.Position] together with the effects of what
// was read, pass it to [Tap.Consume] once both are safe, and to [Tap.Seek] after a
// restart: then each datagram takes effect exactly once.
type Tap struct {
	rings rings
	state *probeTapState
	marks []uint64
	bell  *bell

	position  uint64
	latest    time.Duration
	taken     bool // the latest record was a response to us
	fragments packet.Reassembler
	// waits are the stretches of the ring, oldest first, over which some datagram
	// lacked fragments. The last one is open while waiting is set.
	waits   []stretch
	waiting bool
}

type stretch struct{ from, to uint64 }

// open maps the ring, and those before it that are still pinned.
func (t *Tap) open(ps *pins, present *ebpf.Map) (err error) {
	for _, n := range append(ps.former(mapRing), ps.label.pin(mapRing)) {
		r, err := openRing(cmp.Or(ps.maps[n], present), n.generation, ps.path(n))
		if err != nil {
			return err
		}
		t.rings = append(t.rings, r)
	}
	t.rewind()
	t.bell, err = newBell(present.FD())
	return err
}

func (t *Tap) close() (err error) {
	for _, r := range t.rings {
		err = errors.Join(err, r.mappings.close())
	}
	if t.bell != nil {
		err = errors.Join(err, t.bell.close())
	}
	return err
}

// Next returns the next datagram, if one is ready. Its payload must not be
// written to, and is valid until the next call of Next or Consume.
func (t *Tap) Next() (pfcp.Datagram, bool) {
	for {
		d, whole, ok := t.step()
		if whole || !ok {
			return d, whole
		}
	}
}

// step reads one record, which need not make a whole datagram.
func (t *Tap) step() (d pfcp.Datagram, whole, ok bool) {
	start := t.position
	record, next, ok := t.rings.at(start)
	if !ok {
		return d, false, false
	}
	t.position = next
	if record == nil {
		return d, false, true
	}
	h := (*probeRecord)(unsafe.Pointer(&record[0]))
	body := record[unsafe.Sizeof(*h):][:h.Size:h.Size]
	// Two CPUs may read the clock in another order than they reserve.
	t.latest = max(t.latest, time.Duration(h.Time))
	d = pfcp.Datagram{Time: t.latest, Origin: pfcp.Origin(h.Origin)}

	t.taken = d.Origin == pfcp.Taken
	if h.Fragment {
		whole = t.reassemble(&d, body)
	} else {
		d.Src = netip.AddrPortFrom(addrOf(h.Src.Half), h.SrcPort)
		d.Dst = netip.AddrPortFrom(addrOf(h.Dst.Half), h.DstPort)
		d.Payload, whole = body, true
	}
	if h.Fragment || t.waiting {
		t.noteWait(start)
	}
	return d, whole, true
}

func (t *Tap) reassemble(d *pfcp.Datagram, fragment []byte) bool {
	ip, ok := packet.ParseIP(fragment)
	if !ok {
		return false
	}
	udp, whole := t.fragments.Add(ip, packet.Arrival{Time: d.Time, Origin: d.Origin})
	d.Src, d.Dst, d.Payload = udp.Src, udp.Dst, udp.Payload
	return whole
}

// noteWait brings waits up to date with the record that began at start.
func (t *Tap) noteWait(start uint64) {
	t.fragments.Expire(t.latest)
	_, waiting := t.fragments.Oldest()
	switch {
	case t.waiting:
		t.waits[len(t.waits)-1].to = t.position
	case waiting:
		t.waits = append(t.waits, stretch{start, t.position})
	}
	t.waiting = waiting
}

// Drained reports whether Next has returned all that the hooks saw before this
// call. Next also returns false at a record that is still being written.
func (t *Tap) Drained() bool { return t.position == t.rings.present().reserved() }

// Position returns the place just after the last datagram that Next returned, or
// later if only fragments followed it.
func (t *Tap) Position() uint64 { return t.position }

// Consume lets the kernel reuse the ring up to a value of Position. It keeps the
// fragments of datagrams that were not whole there, up to a quarter of the ring.
func (t *Tap) Consume(position uint64) {
	done := 0
	for done < len(t.waits) && t.waits[done].to <= position && (!t.waiting || done < len(t.waits)-1) {
		done++
	}
	t.waits = t.waits[:copy(t.waits, t.waits[done:])]
	if len(t.waits) > 0 && t.waits[0].from < position {
		if t.rings.between(t.waits[0].from, position) > t.rings.present().size/4 {
			t.waits[0].from = position
		}
		position = t.waits[0].from
	}
	if position <= t.position {
		t.rings = t.rings.free(position)
	}
}

// Seek resumes at a Position that an earlier process stored. Without it the Tap
// starts at the oldest record that was not consumed. It fails, and goes back to
// that record, if the position is not one of this ring's or was consumed.
func (t *Tap) Seek(position uint64) error {
	// Reading up to it finds the fragments that Consume kept.
	t.rewind()
	for ok := true; ok && t.position < position; {
		_, _, ok = t.step()
	}
	if t.position != position {
		t.rewind()
		return fmt.Errorf("the N4 ring holds positions %d to %d, and no record starts at %d", t.position, t.rings.present().reserved(), position)
	}
	return nil
}

func (t *Tap) rewind() {
	t.position, t.latest = t.rings[0].freed(), 0
	t.fragments, t.waits, t.waiting = packet.Reassembler{}, nil, false
}

// Wait sleeps until there may be a datagram, Wake is called, or the timeout has
// passed. A Wake that comes before Wait is not lost.
//
// While N4 is dense, it sleeps for a millisecond instead of being woken for each
// datagram, which would cost both the reader and the sender more than reading does.
func (t *Tap) Wait(timeout time.Duration) {
	if _, _, ready := t.rings.at(t.position); !ready && t.dense() {
		t.bell.wait(min(timeout, time.Millisecond))
		return
	}
	atomic.StoreUint64(&t.state.Listening, 1)
	if _, _, ready := t.rings.at(t.position); !ready {
		if !t.Drained() {
			// The record's writer may have looked for a listener already.
			timeout = min(timeout, time.Millisecond)
		}
		t.bell.wait(timeout)
	}
	atomic.StoreUint64(&t.state.Listening, 0)
}

// dense is false after a response of our own, for which a window of requests
// waits, and for a ring that a millisecond might fill.
func (t *Tap) dense() bool {
	return !t.taken && t.rings.present().size >= 1<<20 && Now()-t.latest < time.Millisecond
}

// Wake ends the current Wait, or else the next.
func (t *Tap) Wake() { t.bell.ring() }

// Len returns how many bytes of the ring are in use.
func (t *Tap) Len() int { return int(t.rings.present().reserved() - t.rings.present().freed()) }

// Cap returns the size of the ring in bytes.
func (t *Tap) Cap() int { return int(t.rings.present().size) }

// LossCount returns how many datagrams the ring has had no room for.
func (t *Tap) LossCount() uint64 { return atomic.LoadUint64(&t.state.Losses) }

// LastLoss returns a time no earlier than the last lost message that may have
// concerned a SEID, and false if there has been none. A message is known by the
// SEID in its header, which is the receiver's: ask for both of a session's.
func (t *Tap) LastLoss(seid pfcp.SEID) (time.Duration, bool) {
	if t.LossCount() == 0 {
		return 0, false
	}
	last, hash := ^uint64(0), uint64(seid)
	for range lossHashes {
		hash = mix(hash + 1)
		last = min(last, atomic.LoadUint64(&t.marks[scale(uint32(hash>>32), len(t.marks))]))
	}
	last = max(last, atomic.LoadUint64(&t.state.Blanket))
	return time.Duration(last), last != 0
}
