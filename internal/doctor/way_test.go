package doctor

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/host"
)

func TestEachKindOfHostGetsTheCommandThatWatchesIt(t *testing.T) {
	container := host.Container{Path: "/run/netns/upf", Name: "upf", N4: []netip.Addr{netip.MustParseAddr("10.0.0.7")}}
	for name, c := range map[string]struct {
		change func(*Facts)
		level  Level
		says   string
	}{
		"kernel":    {func(*Facts) {}, OK, "`idlewheel run`"},
		"XDP":       {func(f *Facts) { f.Interfaces[1].XDP, f.GTPUSockets = true, nil }, Warn, "`idlewheel run --trace-xdp`"},
		"traced":    {func(f *Facts) { f.Interfaces[1].XDP, f.Way.TraceXDP = true, true }, OK, "tracing"},
		"DPDK":      {func(f *Facts) { f.GTPUSockets = nil }, Warn, "--mirror INTERFACE --upf-address N3-ADDRESS --upf-address 192.0.2.7`"},
		"container": {func(f *Facts) { f.N4Sockets, f.Containers = nil, []host.Container{container} }, Warn, "`idlewheel run --upf-netns /run/netns/upf`"},
		"container beside an SMF": {func(f *Facts) {
			f.Containers = []host.Container{container}
			f.Containers[0].NamedUPF = true
		}, Warn, "--upf-netns /run/netns/upf"},
		"macvlan in a container": {func(f *Facts) {
			f.Way.UPFNetns, f.Interfaces[1].Kind, f.Interfaces[1].Up = "/run/netns/upf", "macvlan", true
		}, Warn, "eth0"},
		"spare port": {func(f *Facts) { f.N4Sockets, f.Interfaces[1].Promiscuous, f.Interfaces[1].Up = nil, true, true }, Warn, "--mirror eth0 "},
	} {
		facts := healthy()
		facts.Daemon, facts.DaemonErr = nil, api.ErrNotRunning
		c.change(facts)
		got := slices.DeleteFunc(Diagnose(facts), func(f Finding) bool { return f.Check != "way" })
		if len(got) != 1 || got[0].Level != c.level || !strings.Contains(got[0].Found+got[0].Remedy, c.says) {
			t.Errorf("%s: got %+v, want %s with %q", name, got, c.level, c.says)
		}
	}
}
