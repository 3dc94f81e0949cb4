//go:build linux

package bpf

import (
	"slices"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/pfcp"
)

func TestOnlyTheResponsesToOurRequestsAreTaken(t *testing.T) {
	p := openProbe(t, small)
	const ours, also, lapsed, withdrawn, replaced = 0x800001, 0xffffff, 0x800003, 0x800004, 0x800005
	response := func(seq pfcp.Seq) []byte { return sessionMessage(reportResponse, 0x906, seq, 5) }
	for _, f := range families {
		for _, seq := range []pfcp.Seq{ours, also, withdrawn, replaced, replaced + 1<<16} {
			p.Expect(f.upf, f.smf, seq, Now()+time.Hour)
		}
		p.Expect(f.upf, f.smf, lapsed, Now())
		p.Expect(f.upf, f.smf, withdrawn, 0)
		p.Expect(f.upf, f.gnb, 9, Now()+time.Hour)
		p.Expect(f.gnb, f.smf, 10, Now()+time.Hour)

		for _, c := range []struct {
			name     string
			segments [][]byte
			taken    bool
		}{
			{"Session Report Response", [][]byte{response(ours)}, true},
			{"its duplicate", [][]byte{response(ours)}, true},
			{"with SEID 0", [][]byte{sessionMessage(reportResponse, 0, ours, 5)}, true},
			{"Node Report Response", [][]byte{nodeMessage(nodeReportResponse, also)}, true},
			{"bundle of ours", [][]byte{bundle(response(ours), response(also))}, true},
			{"segments of ours", [][]byte{response(ours), response(also)}, true},
			{"same low bits", [][]byte{response(ours &^ 0x800000)}, false},
			{"lapsed", [][]byte{response(lapsed)}, false},
			{"withdrawn", [][]byte{response(withdrawn)}, false},
			{"replaced", [][]byte{response(replaced)}, false},
			{"expected from another SMF", [][]byte{response(9)}, false},
			{"expected for another UPF", [][]byte{response(10)}, false},
			{"the SMF's request", [][]byte{sessionMessage(modificationRequest, 1, ours, 5)}, false},
			{"Heartbeat Response", [][]byte{nodeMessage(2, ours)}, false},
			{"bundle, ours first", [][]byte{bundle(response(ours), response(1))}, false},
			{"bundle, ours last", [][]byte{bundle(response(1), response(ours))}, false},
			{"bundle with no follow-on flag", [][]byte{slices.Concat(response(ours), response(1))}, false},
			{"segments, not all ours", [][]byte{response(ours), response(1)}, false},
		} {
			t.Run(f.name+"/"+c.name, func(t *testing.T) {
				origin, want, segment := pfcp.Received, passOn, 0
				if c.taken {
					origin, want = pfcp.Taken, taken
				}
				if len(c.segments) > 1 {
					segment = len(c.segments[0])
				}
				frame := f.fromSMF(slices.Concat(c.segments...))
				if got := run(t, p.programs.Ingress, frame, segment); got != want {
					t.Errorf("ingress: verdict %d, want %d", got, want)
				}
				if got := run(t, p.programs.Egress, frame, segment); got != passOn {
					t.Errorf("egress: verdict %d", got)
				}
				var datagrams []pfcp.Datagram
				for _, payload := range c.segments {
					datagrams = append(datagrams, pfcp.Datagram{Src: n4(f.smf), Dst: n4(f.upf), Origin: origin, Payload: payload})
				}
				wantDatagrams(t, drain(p), datagrams...)
			})
		}
	}
	if got := counters(t, p).Taken; got != 12 {
		t.Errorf("counted %d as taken, want 12", got)
	}
}
