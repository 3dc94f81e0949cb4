package host

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// mirror watches copies of a UPF's packets, which all arrive on one interface.
type mirror struct {
	w     *Watcher
	known *mirrorRecord
	ends  *ends
	audit *audit
	sink  sink

	loss     sign // the latest, at the time when it was noticed
	audited  sign // the audit's latest that has been noticed
	unhooked bool // the hook has had a gap since the last look
	last     survey
	word     atomic.Pointer[word]
}

// mirrorRecord is what tells of losses while no process ran.
type mirrorRecord struct {
	Index          int    `json:"index"`
	CarrierChanges uint32 `json:"carrierChanges"`
	Dropped        uint64 `json:"dropped"`
	Truncated      uint64 `json:"truncated"`
	Gauge          gauge  `json:"gauge"`
}

// word is what the look after a check's beginning vouches for.
type word struct {
	check, vouched time.Duration
	audited        sign
}

func openMirror(w *Watcher) (_ way, err error) {
	var addresses []netip.Prefix
	for _, addr := range w.config.UPFAddresses {
		addresses = append(addresses, only(addr))
	}
	if err := w.config.Probe.SetLocal(addresses); err != nil {
		return nil, err
	}
	m := &mirror{w: w, known: &w.record.Mirror, audit: newAudit(w.config.SharedSequence)}
	m.ends, err = openEnds(w.keeper)
	if err != nil {
		return nil, err
	}
	w.mirror = m
	return m, nil
}

func (m *mirror) close() error {
	m.ends.close()
	m.sink.moveTo(0)
	return nil
}

func (m *mirror) wakers() []int { return []int{m.ends.news.fd} }

// vouched returns up to when the view from a check holds.
func (m *mirror) vouched(check time.Duration) time.Duration {
	word, audit := m.word.Load(), m.audit.findings(bpf.Now())
	switch {
	case word.check != check || word.audited != audit.loss:
		return 0
	case audit.doubt != 0:
		return min(word.vouched, check, audit.doubt-reordering)
	}
	return min(word.vouched, check)
}

func (m *mirror) look() (*survey, error) {
	port, err := m.keepHooks()
	if err != nil {
		return nil, err
	}
	copies, err := m.w.config.Probe.Copies()
	if err != nil {
		return nil, err
	}
	r := reading{at: bpf.Now(), gpdus: [2]uint64{copies.ToUPF.GPDUs, copies.FromUPF.GPDUs}}
	r.frames = [2]uint64{r.gpdus[toUPF] + copies.ToUPF.N4, r.gpdus[fromUPF] + copies.FromUPF.N4}
	r.findings = m.audit.findings(r.at)
	m.noteLosses(port, copies.Truncated, r)

	tunnels, n4 := m.known.Gauge.judge(r)
	found := survey{census: census{partial: true}, notices: m.noticesOf(port)}
	switch {
	case !port.Up:
		tunnels, n4 = session.MirrorStopped, session.MirrorStopped
	case port.unseen != session.Watched:
		tunnels, n4 = port.unseen, port.unseen
	case port.Hides():
		tunnels, n4 = session.XDP, session.XDP
	case m.loss.at != 0 && r.at-m.loss.at < lossMemory:
		tunnels, n4 = session.MirrorLoss, session.MirrorLoss
		found.notices = append(found.notices, Notice{Check: "mirror", Found: "copies were lost: " + m.loss.what, Remedy: tunnels.Remedy()})
	case tunnels == session.MirrorLoss:
		found.notices = append(found.notices, Notice{Check: "mirror", Found: "the heartbeats on N4 have stopped", Remedy: "check that the SMF runs, and that N4 is still mirrored"})
	}
	found.states = []atlases{m.verdicts(tunnels, n4)}
	vouched := m.known.Gauge.vouched
	if tunnels != session.Watched {
		vouched = m.w.began // there is no silence to vouch for
	}
	m.word.Store(&word{m.w.began, vouched, m.audited})

	if m.last.states != nil && found.states[0].equal(m.last.states[0]) && slices.Equal(found.notices, m.last.notices) && m.loss.at != r.at {
		return nil, nil
	}
	m.last = found
	return &found, nil
}

// keepHooks returns the mirror's interface, with its counters. It is zero while there is none.
func (m *mirror) keepHooks() (Interface, error) {
	if err := m.ends.readNews(); err != nil {
		return Interface{}, err
	}
	if m.ends.stirred() {
		m.ends.stale = true // until it has succeeded
		all, err := m.ends.links.links()
		if err != nil {
			return Interface{}, err
		}
		names := []string{m.w.config.Mirror}
		if err := m.w.config.checkNames(names, all); err != nil && m.w.view.Load() == nil {
			return Interface{}, err
		}
		configure(all, names, m.w.config.TrustXDP)
		err = m.ends.keep(slices.DeleteFunc(all, func(i Interface) bool { return !i.Listed }), func(int) { m.unhooked = true })
		if err != nil {
			return Interface{}, err
		}
	}
	if len(m.ends.kept) == 0 {
		return Interface{}, nil
	}
	port := m.ends.kept[0]
	m.sink.moveTo(port.Index)
	now, err := m.ends.links.link(port.Index)
	if errors.Is(err, unix.ENODEV) {
		return Interface{}, nil
	}
	port.counters = now.counters
	return port, err
}

// noteLosses looks for each sign that copies were lost since the last look.
func (m *mirror) noteLosses(port Interface, truncated uint64, r reading) {
	was, what := *m.known, ""
	switch {
	case port.Index == 0 || was.Index == 0:
	case m.unhooked || port.Index != was.Index || port.carrierChanges != was.CarrierChanges:
		what = "the interface, its carrier or its hook was away"
	case port.counters.dropped != was.Dropped:
		what = "the interface counts dropped or damaged frames"
	case truncated != was.Truncated:
		what = "the mirror cuts N4 short"
	case r.loss != m.audited:
		what = r.loss.what
	}
	if what != "" {
		m.loss = sign{r.at, what}
	}
	if port.Index != 0 {
		m.known.Index, m.known.CarrierChanges, m.known.Dropped = port.Index, port.carrierChanges, port.counters.dropped
	}
	m.known.Truncated, m.audited, m.unhooked = truncated, r.loss, false
}

// verdicts adds that an N3 address counts only once its own G-PDUs have been copied.
func (m *mirror) verdicts(tunnels, n4 session.Reason) atlases {
	a := alike(tunnels, n4)
	if tunnels == session.Watched {
		copied := slices.DeleteFunc(slices.Clone(m.w.config.UPFAddresses), func(addr netip.Addr) bool { return !m.w.matchedSince(addr, 0) })
		a[localTunnels] = newAtlas(session.NotMirrored, claimsOn(copied, session.Watched))
	}
	return a
}

func (m *mirror) noticesOf(port Interface) []Notice {
	notices := append(m.w.keeper.notices(), absentNotices([]string{m.w.config.Mirror}, m.ends.kept)...)
	if port.Index != 0 && port.Kind == "" && port.ethernet && !port.Promiscuous {
		notices = append(notices, Notice{Check: "mirror", Found: port.Name + " is not promiscuous, so its NIC drops frames for other hosts",
			Remedy: "run `ip link set " + port.Name + " promisc on`"})
	}
	return notices
}
