package host

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// A stretch is some seconds of a mirror's life, at steady rates a second.
type stretch struct {
	seconds          int
	uplink, downlink uint64
	noHeartbeats     bool
}

func TestAMirrorIsBelievedOnlyWhileItShowsEverything(t *testing.T) {
	const stopped, oneWay = session.MirrorStopped, session.MirrorOneWay
	light, busy := stretch{seconds: 8, uplink: 10, downlink: 10}, stretch{seconds: 8, uplink: 5000, downlink: 5000}
	for name, c := range map[string]struct {
		life        []stretch
		tunnels, n4 session.Reason
	}{
		"nothing yet":           {[]stretch{{seconds: 3, noHeartbeats: true}}, stopped, 0},
		"only N4":               {[]stretch{{seconds: 8}}, session.NotMirrored, 0},
		"only uplink":           {[]stretch{{seconds: 8, uplink: 10}}, oneWay, 0},
		"both":                  {[]stretch{light}, 0, 0},
		"a few UEs fall silent": {[]stretch{light, {seconds: 60}}, 0, 0},
		"all copies stop":       {[]stretch{light, {seconds: 4, noHeartbeats: true}}, stopped, stopped},
		"and come back":         {[]stretch{light, {seconds: 4, noHeartbeats: true}, light}, 0, 0},
		"a busy N3 stops":       {[]stretch{busy, {seconds: 2}}, stopped, 0},
		"its downlink stops":    {[]stretch{busy, {seconds: 2, uplink: 5000}}, oneWay, 0},
		"N4 stops":              {[]stretch{busy, {seconds: 4, uplink: 5000, downlink: 5000, noHeartbeats: true}}, session.MirrorLoss, session.MirrorLoss},
	} {
		var (
			g           gauge
			r           reading
			last        [2]time.Duration // the latest frame
			tunnels, n4 session.Reason
		)
		for _, s := range c.life {
			for step := range 10 * s.seconds {
				r.at += 100 * time.Millisecond
				for d, rate := range [2]uint64{toUPF: s.uplink, fromUPF: s.downlink} {
					frames := rate / 10
					r.gpdus[d] += frames
					if step%10 == 0 && !s.noHeartbeats {
						frames, r.beat, r.latest = frames+1, time.Second, r.at
					}
					if frames > 0 {
						r.frames[d], last[d] = r.frames[d]+frames, r.at
					}
				}
				tunnels, n4 = g.judge(r)
				if g.vouched > min(last[0], last[1]) {
					t.Fatalf("%s: vouches for %v, and the last frames came at %v", name, g.vouched, last)
				}
			}
		}
		if tunnels != c.tunnels || n4 != c.n4 || tunnels == session.Watched && g.vouched < r.at-1500*time.Millisecond {
			t.Errorf("%s: tunnels are %q and N4 is %q, up to %v of %v", name, tunnels, n4, g.vouched, r.at)
		}
		restarted := gauge{Stopped: g.Stopped, Stalled: g.Stalled}
		if again, _ := restarted.judge(r); again != tunnels {
			t.Errorf("%s: after a restart, tunnels are %q", name, again)
		}
	}
}

func TestAnAuditFindsLostN4(t *testing.T) {
	const heartbeat, modification = 1, 52
	type sent struct {
		after time.Duration
		kind  byte
		seq   uint32
	}
	pair := func(after time.Duration, kind byte, seq uint32) []sent {
		return []sent{{after, kind, seq}, {0, kind + 1, seq}}
	}
	pairs := func(after time.Duration, kind byte, seqs ...uint32) (all []sent) {
		for _, seq := range seqs {
			all = append(all, pair(after, kind, seq)...)
		}
		return all
	}
	for name, c := range map[string]struct {
		n4     []sent
		shared bool
		want   string
	}{
		"in order, and round the end": {n4: pairs(time.Second, modification, 1<<24-2, 1<<24-1, 0, 1)},
		"overtaken":                   {n4: pairs(time.Millisecond, modification, 1, 2, 4, 3, 5)},
		"sent again":                  {n4: pairs(time.Second, modification, 1, 2, 2, 1, 3)},
		"a new sequence":              {n4: pairs(time.Second, modification, 1, 2, 1<<20, 1<<20+1)},
		"not counted in ones":         {n4: pairs(time.Second, modification, 10, 20, 30)},
		"a gap":                       {n4: pairs(time.Second, modification, 1, 2, 4), want: "have a gap"},
		"a wide gap":                  {n4: pairs(time.Second, modification, 1, 2, 9000), want: "have a gap"},
		"a gap in a shared sequence":  {n4: pairs(time.Second, modification, 1, 2, 4), shared: true},
		"a response alone":            {n4: append(pair(time.Second, modification, 1), sent{time.Second, modification + 1, 2}), shared: true, want: "request was not seen"},
		"one at the start":            {n4: []sent{{time.Second, modification + 1, 2}}},
		"heartbeats with a hole":      {n4: append(pairs(time.Second, heartbeat, 1, 2, 3), pair(3*time.Second, heartbeat, 4)...), want: "heartbeats"},
	} {
		a, now := newAudit(c.shared), time.Duration(0)
		for _, m := range c.n4 {
			now += m.after
			d := pfcp.Datagram{Time: now, Src: netip.AddrPortFrom(smf, 8805), Dst: netip.AddrPortFrom(upfN4, 8805), Payload: []byte{0x20, m.kind, 0, 4}}
			if m.kind >= modification {
				d.Payload = []byte{0x21, m.kind, 0, 12, 11: 1}
			}
			d.Payload = append(d.Payload, byte(m.seq>>16), byte(m.seq>>8), byte(m.seq), 0)
			if m.kind == heartbeat+1 || m.kind == modification+1 {
				d.Src, d.Dst = d.Dst, d.Src
			}
			a.observe(d)
		}
		if f := a.findings(now); c.want != "" && f.doubt == 0 && f.loss.at == 0 {
			t.Errorf("%s: there is no doubt at first", name)
		}
		if f := a.findings(now + time.Second); (f.loss.what == "") != (c.want == "") || !strings.Contains(f.loss.what, c.want) || f.doubt != 0 {
			t.Errorf("%s: found %+v, want %q", name, f, c.want)
		}
	}
}

func FuzzAudit(f *testing.F) {
	f.Add([]byte{0x24, 1, 0, 4, 0, 0, 1, 0, 0x21, 53, 0, 12, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 9, 0})
	f.Fuzz(func(t *testing.T, payload []byte) {
		a := newAudit(false)
		a.observe(pfcp.Datagram{Time: 1, Payload: payload})
		if len(a.missing) > mostMissing {
			t.Fatalf("%d requests are missed", len(a.missing))
		}
	})
}
