//go:build linux

package lab

import (
	"fmt"
	"slices"
	"sync"
)

// A G-PDU as a gNB sends it: a header with a PDU Session Container, and 64
// bytes of user data whose first says whether an answer is wanted.
const (
	gpduHeaderLength = 16
	typeGPDU         = 0xff
	typeEndMarker    = 0xfe
)

var gpdu = slices.Concat(
	[]byte{0x34, typeGPDU, 0, 8 + 64, 0, 0, 0, 0, 0, 0, 0, 0x85, 1, 0x10, 9, 0},
	make([]byte, 64),
)

func parseGPDU(b []byte) (id ID, ping, ok bool) {
	if len(b) <= gpduHeaderLength || b[1] != typeGPDU {
		return 0, false, false
	}
	return idOfTEID(be.Uint32(b[4:])), b[gpduHeaderLength] != 0, true
}

func (l *Lab) addUplink(out *batch, id ID, packet []byte) []byte {
	b := out.add(l.upf.n3.addr, packet)
	be.PutUint32(b[4:], id.uplinkTEID())
	return b
}

func (l *Lab) addDownlink(out *batch, id ID, s *session) {
	b := out.add(l.gnbs[s.handovers%2].addr, gpdu)
	be.PutUint32(b[4:], id.downlinkTEID(s.handovers))
	b[13] = 0 // the container's downlink form
}

// Uplink sends one G-PDU for each session from a gNB to the UPF.
func (l *Lab) Uplink(ids ...ID) error {
	return l.transmit(l.gnbs[0], ids, func(out *batch, id ID, _ *session) { l.addUplink(out, id, gpdu) })
}

// Downlink sends one G-PDU for each session from the UPF to its gNB.
func (l *Lab) Downlink(ids ...ID) error { return l.transmit(l.upf.n3, ids, l.addDownlink) }

// Ping is Uplink with packets that the UPF answers on the downlink. It does not
// wait for the answers.
func (l *Lab) Ping(ids ...ID) error {
	return l.transmit(l.gnbs[0], ids, func(out *batch, id ID, _ *session) { l.addUplink(out, id, gpdu)[gpduHeaderLength] = 1 })
}

// Signal sends an End Marker and an empty G-PDU on each session's uplink
// tunnel. Neither is activity.
func (l *Lab) Signal(ids ...ID) error {
	var out batch
	for _, id := range ids {
		for _, kind := range []byte{typeEndMarker, typeGPDU} {
			b := l.addUplink(&out, id, gpdu[:gpduHeaderLength])
			b[1], b[3] = kind, gpduHeaderLength-8
		}
	}
	return l.gnbs[0].send(&out)
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func (l *Lab) transmit(from *socket, ids []ID, add func(*batch, ID, *session)) error {
	out := batches.Get().(*batch)
	defer batches.Put(out)
	for chunk := range slices.Chunk(ids, batchSize) {
		l.update(chunk, func(id ID, s *session) { add(out, id, s) })
		if err := l.activity(chunk, func() error { return from.send(out) }); err != nil {
			return fmt.Errorf("send G-PDUs: %w", err)
		}
	}
	return nil
}

// activity calls send, and then notes the sessions as active.
func (l *Lab) activity(ids []ID, send func() error) error {
	from := l.Now()
	if err := send(); err != nil {
		return err
	}
	to := l.Now()
	l.update(ids, func(_ ID, s *session) { s.touch(from, to) })
	return nil
}
