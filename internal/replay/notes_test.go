package replay

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

func TestNotesNameTheTrueCause(t *testing.T) {
	busy := func(s *script) { s.establish(0, 1); s.packets(1, sec) }
	twoWay := func(s *script) { s.establish(0, 1, n4test.Downlink(1, pfcp.Tunnel{Addr: gnb, TEID: 101})) }
	downlink := func(s *script) { s.udp(sec, upf, gnb, packet.GTPUPort, gpdu(101)) }
	for want, write := range map[string]func(*script){
		"":                               func(s *script) { twoWay(s); s.packets(1, sec); downlink(s) },
		"holds no frame":                 func(*script) {},
		"neither N4":                     func(s *script) { s.last(0) },
		"G-PDUs but no N4":               func(s *script) { s.packets(1, 0) },
		"no whole Session Establishment": func(s *script) { s.modify(0, 1) },
		"Requests but no response":       func(s *script) { busy(s); s.frames = slices.Delete(s.frames, 1, 2) },
		"Responses but no request":       func(s *script) { busy(s); s.frames = s.frames[1:] },
		"refused 1 Session Establishment, the last with cause 72 (no PFCP association)": func(s *script) {
			s.exchange(0, smf, upf, message.NewSessionEstablishmentRequest(0, 0, 0, 0, 0, ie.NewFSEID(1, smf.AsSlice(), nil)),
				message.NewSessionEstablishmentResponse(0, 0, 1, 0, 0, n4test.NodeID(upf), ie.NewCause(ie.CauseNoEstablishedPFCPAssociation)))
			s.frames = append(s.frames, s.frames...)
		},
		"sessions but no G-PDU":           func(s *script) { s.establish(0, 1) },
		"No G-PDU is on a tunnel":         func(s *script) { s.establish(0, 1); s.packets(2, sec) },
		"carries 2 of the 3 G-PDUs":       func(s *script) { busy(s); s.packets(2, sec, sec) },
		"Skipped 1 PFCP message":          func(s *script) { busy(s); s.udp(0, smf, upf, 8805, []byte("junk")) },
		"cut off a GTP-U header in 1 fra": func(s *script) { busy(s); s.packets(1, sec); s.frames[3].data = s.frames[3].data[:30] },
		"uplink G-PDUs but no downlink":   func(s *script) { twoWay(s); s.packets(1, sec) },
		"downlink G-PDUs but no uplink":   func(s *script) { twoWay(s); downlink(s) },
		"from 192.0.2.2, but none the other way": func(s *script) {
			twoWay(s)
			downlink(s)
			s.establish(0, 2, n4test.Downlink(1, pfcp.Tunnel{Addr: gnb.Next(), TEID: 101}))
			for range 20 {
				s.udp(sec, gnb.Next(), upf, packet.GTPUPort, gpdu(2))
			}
		},
		"wrapping that is not read (UDP port 5555)": func(s *script) {
			twoWay(s)
			downlink(s)
			s.udp(sec, gnb, upf, 5555, append([]byte("mirror"), datagram(gnb, upf, packet.GTPUPort, gpdu(1))...))
		},
		"IPsec packets": func(s *script) { twoWay(s); s.packets(1, sec); s.udp(sec, upf, gnb, 4500, []byte("encrypted")) },
		"a gap of 11s from 10:00:03.0 UTC: several tunnels were busy": func(s *script) {
			for n := 1; n <= 3; n++ {
				s.establish(0, n)
				s.packets(n, sec, 2*sec, 3*sec, 14*sec, 15*sec)
			}
		},
	} {
		var s script
		write(&s)
		for _, opts := range []Options{options(3 * sec), {MaxSessions: 10, Brief: true}} {
			notes := run(t, s.pcap(), opts).Notes()
			notes = slices.DeleteFunc(notes, func(note string) bool { return want != "" && strings.Contains(note, "n4-lost") })
			if len(notes) != min(len(want), 1) || !strings.Contains(strings.Join(notes, ""), want) {
				t.Errorf("got notes %q, want only one with %q", notes, want)
			}
		}
	}
}

// The sample is a real recording, with pauses of its own.
func TestOnlyAMissingPartOfTheSampleIsAGap(t *testing.T) {
	var starts []int
	for at := 24; at < len(sample); at += 16 + int(sample[at+8]) + int(sample[at+9])<<8 {
		starts = append(starts, at)
	}
	if notes := run(t, sample, options(3*sec)).Notes(); notes != nil {
		t.Errorf("the whole sample has the notes %q", notes)
	}
	for _, from := range []int{100, 150, 200} {
		file := bytes.Join([][]byte{sample[:starts[from]], sample[starts[from+100]:]}, nil)
		if notes := run(t, file, options(3*sec)).Notes(); !strings.Contains(strings.Join(notes, ""), "a gap") {
			t.Errorf("without 100 frames from number %d, the notes are %q", from, notes)
		}
	}
}
