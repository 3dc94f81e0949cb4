package doctor

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

func healthy() *Facts {
	upf := []netip.Addr{netip.MustParseAddr("192.0.2.7")}
	return &Facts{
		Kernel: "6.12.9-amd64", MayMount: true, BPFFS: "/sys/fs/bpf",
		Interfaces: []host.Interface{{Name: "lo", Listed: true}, {Name: "eth0", Listed: true}},
		N4Sockets:  upf, GTPUSockets: upf,
		Daemon: &api.Status{Ready: true, Host: &api.HostStatus{
			Sessions:   map[session.State]int{session.StateWatched: 3},
			Tables:     []session.TableUse{{Name: "sessions", Used: 3, Capacity: 100}},
			N4Messages: 6,
			Packets:    api.PacketCounts{GPDUs: 50, Unknown: 2, Tapped: 6},
			SMFs:       []session.SMFStats{{SMF: netip.MustParseAddr("192.0.2.4"), Accepted: 5, Unanswered: 1}},
		}},
	}
}

func TestEachTroubleIsFoundAndHasARemedy(t *testing.T) {
	stopped := func(f *Facts) { f.Daemon, f.DaemonErr = nil, api.ErrNotRunning }
	for name, c := range map[string]struct {
		change func(*Facts)
		want   string // the findings that are not OK
		says   string // in one of them
	}{
		"healthy":       {func(*Facts) {}, "", ""},
		"lowest kernel": {func(f *Facts) { f.Kernel = "5.15.0-91-generic" }, "clsact:warn", "--interface"},
		"old kernel":    {func(f *Facts) { f.Kernel = "5.4.0" }, "kernel:fail", "5.15"},
		"no root":       {func(f *Facts) { stopped(f); f.Lacks = []string{"CAP_BPF"} }, "capabilities:fail daemon:warn", "CAP_BPF"},
		"no root, but a daemon": {func(f *Facts) { f.Lacks, f.PoliciesErr = []string{"CAP_BPF"}, errors.New("denied") },
			"capabilities:warn ipsec:warn", "sudo"},
		"programs refused": {func(f *Facts) { stopped(f); f.LoadErr = errors.New("verifier") }, "programs:fail daemon:warn", "verifier"},
		"no bpffs yet":     {func(f *Facts) { f.BPFFS = "" }, "bpffs:warn", "ip netns exec"},
		"no bpffs ever":    {func(f *Facts) { stopped(f); f.BPFFS, f.MayMount = "", false }, "bpffs:fail daemon:warn", "mount -t bpf"},
		"XDP":              {func(f *Facts) { stopped(f); f.Interfaces[1].XDP = true }, "xdp:fail way:warn daemon:warn", "idlewheel run --trace-xdp"},
		"trusted XDP":      {func(f *Facts) { f.Interfaces[1].XDP, f.Interfaces[1].Trusted = true, true }, "", ""},
		"IPsec": {func(f *Facts) {
			f.Policies = []host.Policy{{Local: netip.MustParsePrefix("192.0.2.7/32"), Remote: netip.MustParsePrefix("10.0.0.0/8")}}
		}, "ipsec:warn", "10.0.0.0/8"},
		"ring overflowed":   {func(f *Facts) { stopped(f); f.Pinned, f.RingFull = true, true }, "daemon:warn", "has overflowed"},
		"hooks left behind": {func(f *Facts) { stopped(f); f.Pinned = true }, "daemon:warn", "idlewheel detach"},
		"no UPF":            {func(f *Facts) { stopped(f); f.N4Sockets, f.GTPUSockets = nil, nil }, "way:warn daemon:warn n4:warn g-pdus:warn", "network namespace"},
		"no answer":         {func(f *Facts) { f.Daemon, f.DaemonErr = nil, errors.New("timeout") }, "daemon:fail", "timeout"},
		"starting":          {func(f *Facts) { f.Daemon.Ready, f.Daemon.Host = false, nil }, "daemon:warn", "not ready"},
		"coordinator":       {func(f *Facts) { f.Daemon.Host, f.Lacks = nil, []string{"CAP_BPF"} }, "", ""},
		"no N4":             {func(f *Facts) { f.Daemon.Host.N4Messages, f.Daemon.Host.Packets.Tapped = 0, 0 }, "n4:warn", "--interface"},
		"ring overflow":     {func(f *Facts) { f.Daemon.Host.Packets.Lost = 1 }, "n4:warn", "ringSize"},
		"foreign G-PDUs":    {func(f *Facts) { f.Daemon.Host.Packets.Unknown = 50 }, "g-pdus:warn", "aliases"},
		"no timer": {func(f *Facts) { f.Daemon.Host.Sessions = map[session.State]int{session.StateNoTimer: 3} },
			"sessions:warn", "--timeout"},
		"swapped SD": {func(f *Facts) { f.Daemon.Host.SwappedSD = sbi.NewSNSSAI(1, 1) }, "slices:warn", "swapSD"},
		"notices": {func(f *Facts) {
			f.Daemon.Notices = []api.Notice{{Check: "disk", Severe: true, Found: "full", Remedy: "free"}, {Check: "webhook", Found: "away", Remedy: "mend"}}
		}, "disk:fail webhook:warn", "mend"},
		"dry run":                          {func(f *Facts) { f.Daemon.DryRun = true }, "reports:warn", "dryRun"},
		"silent SMF":                       {func(f *Facts) { f.Daemon.Host.SMFs[0].Accepted = 0 }, "reports:warn", "Nsmf"},
		"nothing released":                 {func(f *Facts) { f.Daemon.Host.Sessions[session.StateIdle] = 5 }, "reports:warn", "--release"},
		"nothing released since a restart": {func(f *Facts) { f.Daemon.Host.Sessions[session.StateIdle], f.Daemon.Host.SMFs = 5, nil }, "reports:warn", "explain"},
		"refused, and released anyway":     {func(f *Facts) { f.Daemon.Host.SMFs[0].Refused, f.Daemon.ReleaseCore = 9, "open5gs" }, "", ""},
		"orphans":                          {func(f *Facts) { f.Daemon.Host.SMFs[0].Orphaned = 2 }, "reports:warn", "session.orphaned"},
	} {
		t.Run(name, func(t *testing.T) {
			facts := healthy()
			c.change(facts)
			var got []string
			said := ""
			for _, f := range slices.DeleteFunc(Diagnose(facts), func(f Finding) bool { return f.Level == OK }) {
				got, said = append(got, f.Check+":"+string(f.Level)), said+f.Found+"\n"+f.Remedy+"\n"
				if f.Remedy == "" {
					t.Errorf("%+v has no remedy", f)
				}
			}
			if strings.Join(got, " ") != c.want || !strings.Contains(said, c.says) {
				t.Errorf("got %q, want %q and a word of %q:\n%s", got, c.want, c.says, said)
			}
		})
	}
}
