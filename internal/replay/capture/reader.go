// Package capture reads capture files as the inputs that the kernel gives a
// live daemon: N4 datagrams, and the times of G-PDUs on tunnels.
package capture

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Input is an N4 datagram, or else a G-PDU with a payload.
type Input struct {
	// Time counts from the capture's first frame, and never goes back.
	Time time.Duration
	N4   *pfcp.Datagram // nil for a G-PDU
	GPDU
}

// GPDU is what counts of a G-PDU.
type GPDU struct {
	Tunnel pfcp.Tunnel
	From   netip.Addr
	// Forwarded is set if it was also seen inside a G-PDU: a subscriber wrote it.
	Forwarded bool
}

// route is the two addresses of a G-PDU, and routeID is its number, from 1.
type (
	route   struct{ src, dst netip.Addr }
	routeID uint32
)

// Reader gives the inputs of a capture in the order of their times.
type Reader struct {
	files   *set
	summary Summary
	err     error // why no more frames can be read

	// Reading runs up to a window ahead of Next.
	fragments    packet.Reassembler
	translations translations
	posers       posers
	routes       []route
	routeIDs     map[route]routeID
	tunnels      []pfcp.Tunnel

	// These times, and those in the window, count from the Unix epoch.
	window                   window
	start, now, last, pushed time.Duration
	started                  bool

	gaps        gapFinder
	lastRefusal exchange
}

// NewReader reads one pcap or pcapng stream, which may be compressed.
func NewReader(r io.Reader) (*Reader, error) { return Open([]Source{Stream(r)}, nil) }

// Open reads several files as one capture. They may come in any order, and may
// overlap. The aliases, which may be nil, are applied to N4's addresses.
func Open(sources []Source, aliases map[netip.Addr]netip.Addr) (*Reader, error) {
	r := &Reader{
		translations: newTranslations(aliases), posers: posers{}, routes: make([]route, 1), routeIDs: map[route]routeID{},
		start: math.MaxInt64, gaps: newGapFinder(),
	}
	r.fragments.Lost = func(start packet.UDP, first packet.Arrival) {
		if isN4(start) {
			r.addN4(start, first.Time)
		}
	}
	var err error
	r.files, err = openSet(sources, &r.summary)
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Close closes the files that have not been read to their end.
func (r *Reader) Close() { r.files.close() }

// Next returns the next input, and io.EOF after the last. A file that is cut
// short ends in the same way; Summary tells. Any other error comes after the
// inputs that precede the damage.
func (r *Reader) Next() (Input, error) {
	for {
		h, ok := r.window.pop()
		if !ok && r.err != nil && r.window.weight == 0 {
			return Input{}, r.err
		}
		if !ok {
			r.fill()
		} else if in, ok := r.input(h); ok {
			return in, nil
		}
	}
}

// input makes an Input of the next thing in the window, if it is one.
func (r *Reader) input(h held) (Input, bool) {
	if h.time < r.now && (h.n4 != nil || h.route != 0) {
		r.summary.Misplaced++
	}
	r.now = max(r.now, h.time)
	in := Input{Time: r.now - r.start, N4: h.n4}
	r.gaps.frame(in.Time)
	switch {
	case h.route != 0:
		way := r.routes[h.route]
		in.GPDU = GPDU{Tunnel: pfcp.Tunnel{Addr: way.dst, TEID: h.teid}, From: way.src, Forwarded: r.posers.has(h.print)}
		if !in.Forwarded {
			r.gaps.gpdu(h.route, h.teid, in.Time)
		}
	case h.n4 == nil || r.posers.has(h.print):
		return Input{}, false
	default:
		in.N4.Time = in.Time
		r.translations.undo(in.N4)
		r.countN4(in.N4)
	}
	return in, true
}

func (r *Reader) countN4(d *pfcp.Datagram) {
	r.summary.Datagrams++
	m, ok := packet.FirstMessage(d.Payload)
	if ok && m.IsRequest() {
		r.gaps.request(d, m.Seq)
	}
	switch e := &r.summary.Establishments; m.Type {
	case packet.EstablishmentRequest:
		e.Requests++
	case packet.EstablishmentResponse:
		e.Responses++
		if refusal, _, _ := exchangeOf(d); m.Cause() >= firstRefusal && refusal != r.lastRefusal {
			e.Refused, e.Cause, r.lastRefusal = e.Refused+1, m.Cause(), refusal
		}
	}
}

// Start returns the time of the first frame. It is fixed once Next has returned.
func (r *Reader) Start() time.Time { return time.Unix(0, int64(r.start)).UTC() }

// Summary is complete once Next has returned an error.
func (r *Reader) Summary() Summary {
	s := r.summary
	if s.Frames > 0 {
		s.Start, s.Length = r.Start(), max(r.last, r.now)-r.start
	}
	var joins []join
	for _, j := range r.files.joins {
		joins = append(joins, join{j.from - r.start, j.to - r.start, j.before, j.after})
	}
	s.Gaps = r.gaps.gaps(joins)
	return s
}

func (r *Reader) fill() {
	r.posers.forgetBefore(r.now - time.Minute)
	for r.err == nil && !r.window.full() {
		if f, err := r.files.next(); err != nil {
			r.end(err)
		} else {
			r.add(f)
		}
	}
	r.window.release(r.err != nil)
	if !r.started {
		r.started, r.now = true, r.start
	}
}

func (r *Reader) end(err error) {
	r.fragments.Expire(r.last + packet.ReassemblyTimeout)
	r.err = err
	if s := &r.summary; errors.Is(err, io.EOF) && s.Frames > 0 && s.UnknownLinks == s.Frames {
		r.err = fmt.Errorf("the capture's link type, %d, cannot be read: record Ethernet, Linux cooked, raw IP or loopback frames", s.UnknownLink)
	}
}

func (r *Reader) add(f frame) {
	// Other frames only show that the recorder ran, for which a few are enough.
	const signsOfLife = 10 * time.Millisecond
	r.summary.Frames++
	r.last = max(r.last, f.time)
	if !r.started {
		r.start = min(r.start, f.time)
	}
	if etherType, b, known := f.payload(); !known {
		r.summary.UnknownLinks++
		r.summary.UnknownLink = f.link
	} else {
		r.addPacket(etherType, b, f.time)
	}
	if (f.time - r.pushed).Abs() >= signsOfLife {
		r.push(held{time: f.time})
	}
}

func (r *Reader) push(h held) {
	r.window.push(h)
	r.pushed = h.time
}

func (r *Reader) addPacket(etherType uint16, b []byte, at time.Duration) {
	ip, _ := packet.Unwrap(etherType, b)
	udp, ok := ip.UDP()
	switch {
	case ok && udp.IsGTPU(): // before N4, since a gNB may send from any port
		r.addGPDUs(udp, at)
	case ip.IsLaterFragment() || ip.IsFragment() && isN4(udp):
		if whole, ok := r.fragments.Add(ip, packet.Arrival{Time: at}); ok && isN4(whole) {
			r.addN4(whole, at)
		}
	case ok && isN4(udp):
		r.addN4(udp, at)
	default:
		r.summary.unread(b, etherType, ip)
	}
}

func isN4(u packet.UDP) bool { return u.Src.Port() == pfcp.Port || u.Dst.Port() == pfcp.Port }

func (r *Reader) addGPDUs(u packet.UDP, at time.Duration) {
	var cut bool
	r.tunnels, cut = u.AppendActivity(r.tunnels[:0])
	if cut {
		r.summary.CutGTPU++
	}
	if len(r.tunnels) == 0 {
		return
	}
	r.posers.learn(u, at)
	way := route{u.Src.Addr(), u.Dst.Addr()}
	id, ok := r.routeIDs[way]
	if !ok {
		id = routeID(len(r.routes))
		r.routes, r.routeIDs[way] = append(r.routes, way), id
	}
	for _, t := range r.tunnels {
		r.push(held{time: at, print: fingerprintOf(u), route: id, teid: t.TEID})
	}
}

func (r *Reader) addN4(u packet.UDP, at time.Duration) {
	if len(u.Payload) < u.Length {
		r.summary.CutN4++
	}
	d := &pfcp.Datagram{Time: at, Src: u.Src, Dst: u.Dst, Origin: pfcp.Sent, Payload: bytes.Clone(u.Payload)}
	r.translations.learn(d)
	r.push(held{time: at, n4: d, print: fingerprintOf(u)})
}
