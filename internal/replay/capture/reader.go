// Package capture reads a capture file as the inputs that the kernel gives a
// live daemon: N4 datagrams, and the times of G-PDUs on tunnels.
package capture

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Input is an N4 datagram, or else a G-PDU with a payload.
type Input struct {
	// Time counts from the capture's first frame, and never goes back.
	Time   time.Duration
	N4     *pfcp.Datagram // nil for a G-PDU
	Tunnel pfcp.Tunnel    // of a G-PDU
}

// Summary describes the frames that have been read.
type Summary struct {
	Start  time.Time     // of the first frame; fixed once Next has returned
	Length time.Duration // from the first frame to the last

	Frames    int
	Datagrams int // on N4
	GPDUs     int

	CutN4     int // datagrams that lack their end, or a fragment
	CutGTPU   int // frames that end before a GTP-U header
	Misplaced int // inputs too far out of order to be put back

	UnknownLinks int             // frames of a link type that cannot be read
	UnknownLink  layers.LinkType // the last such type

	CutShort bool // the file ends within a frame
}

// Reader gives the inputs of a capture in the order of their times.
type Reader struct {
	file      *file
	fragments packet.Reassembler
	tunnels   []pfcp.Tunnel
	summary   Summary
	err       error // why no more frames can be read

	// These times, and those in the window, count from the Unix epoch.
	window           window
	start, now, last time.Duration
	started          bool
}

// NewReader reads the header of a pcap or pcapng stream, which may be gzipped.
func NewReader(r io.Reader) (*Reader, error) {
	f, err := openFile(r)
	if err != nil {
		return nil, err
	}
	reader := &Reader{file: f, start: math.MaxInt64}
	reader.fragments.Lost = func(start packet.UDP, first packet.Arrival) {
		if isN4(start) {
			reader.addN4(start, first.Time)
		}
	}
	return reader, nil
}

// Next returns the next input, and io.EOF after the last. A file that is cut
// short ends in the same way; Summary tells. Any other error comes after the
// inputs that precede the damage.
func (r *Reader) Next() (Input, error) {
	in, ok := r.window.pop()
	if !ok {
		r.fill()
		if in, ok = r.window.pop(); !ok {
			return Input{}, r.err
		}
	}
	if in.Time < r.now {
		r.summary.Misplaced++
	}
	r.now = max(r.now, in.Time)
	in.Time = r.now - r.start
	if in.N4 != nil {
		in.N4.Time = in.Time
	}
	return in, nil
}

// Summary is complete once Next has returned an error.
func (r *Reader) Summary() Summary {
	s := r.summary
	if s.Frames > 0 {
		s.Start, s.Length = time.Unix(0, int64(r.start)).UTC(), max(r.last, r.now)-r.start
	}
	return s
}

func (r *Reader) fill() {
	for r.err == nil && !r.window.full() {
		if f, err := r.file.next(); err != nil {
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
	s := &r.summary
	s.CutShort = errors.Is(err, io.ErrUnexpectedEOF)
	switch {
	case !isEnd(err):
		r.err = fmt.Errorf("frame %d is damaged (%w): `editcap FILE NEW` keeps the frames before it", s.Frames+1, err)
	case s.Frames > 0 && s.UnknownLinks == s.Frames:
		r.err = fmt.Errorf("its link type, %d, cannot be read: record Ethernet, Linux cooked, raw IP or loopback frames", s.UnknownLink)
	default:
		r.err = io.EOF
	}
}

func (r *Reader) add(f frame) {
	at := time.Duration(f.time.UnixNano())
	r.summary.Frames++
	r.last = max(r.last, at)
	if !r.started {
		r.start = min(r.start, at)
	}
	parse := linkParser(f.link)
	if parse == nil {
		r.summary.UnknownLinks++
		r.summary.UnknownLink = f.link
		return
	}
	ip, ok := parse(f.data)
	if !ok {
		return
	}
	udp, ok := ip.UDP()
	if ok {
		r.addGPDUs(udp, at)
	}
	if ip.IsLaterFragment() || ip.IsFragment() && isN4(udp) {
		udp, ok = r.fragments.Add(ip, packet.Arrival{Time: at})
	}
	if ok && isN4(udp) {
		r.addN4(udp, at)
	}
}

func isN4(u packet.UDP) bool { return u.Src.Port() == pfcp.Port || u.Dst.Port() == pfcp.Port }

func (r *Reader) addGPDUs(u packet.UDP, at time.Duration) {
	var cut bool
	if r.tunnels, cut = u.AppendActivity(r.tunnels[:0]); cut {
		r.summary.CutGTPU++
	}
	r.summary.GPDUs += len(r.tunnels)
	for _, t := range r.tunnels {
		r.window.push(Input{Time: at, Tunnel: t})
	}
}

func (r *Reader) addN4(u packet.UDP, at time.Duration) {
	// A gNB may send its G-PDUs from any port.
	if u.Dst.Port() == packet.GTPUPort {
		return
	}
	r.summary.Datagrams++
	if len(u.Payload) < u.Length {
		r.summary.CutN4++
	}
	r.window.push(Input{Time: at, N4: &pfcp.Datagram{Src: u.Src, Dst: u.Dst, Origin: pfcp.Sent, Payload: bytes.Clone(u.Payload)}})
}
