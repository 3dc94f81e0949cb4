package host

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/internal/session"
)

// pinFile pins a file's bytes as the first release pinned its record.
func pinFile(r *rig, name string) {
	data, err := os.ReadFile(filepath.Join("testdata", name))
	must(r, err)
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(data)), MaxEntries: 1, Contents: []ebpf.MapKV{{Key: uint32(0), Value: data}},
	})
	must(r, err)
	defer m.Close()
	must(r, os.RemoveAll(r.config.PinDir+"/sight"))
	must(r, os.MkdirAll(r.config.PinDir, 0o700))
	must(r, m.Pin(r.config.PinDir+"/sight"))
}

// Release d191866 wrote these on a host with lo, n3 and n4 hooked, a route to
// 203.0.113.0/24 by another interface, and IPsec from 192.0.2.1 to 10.9.0.0/16.
func TestRecordsOfVersion1OpenWhole(t *testing.T) {
	onHost(t, false, func(r *rig) {
		for name, want := range map[string]struct {
			created, since time.Duration
			seals          string
		}{
			"record-1-tcx.json": {1959444298595, 1959531372999, `{` +
				`"1":[{"link":5,"revision":2,"programs":1},{"link":6,"revision":2,"programs":1}],` +
				`"3":[{"link":7,"revision":2,"programs":1},{"link":8,"revision":2,"programs":1}],` +
				`"5":[{"link":9,"revision":2,"programs":1},{"link":10,"revision":2,"programs":1}]}`},
			"record-1-clsact.json": {1964753687244, 1964758650174, `{` +
				`"1":[{"filter":1964756180511},{"filter":1964756549101}],` +
				`"3":[{"filter":1964757009603},{"filter":1964757284477}],` +
				`"5":[{"filter":1964757895802},{"filter":1964758209789}]}`},
		} {
			pinFile(r, name)
			got, err := loadRecord(r.config.PinDir)
			must(r, err)
			seals, err := json.Marshal(got.Seals)
			must(r, err)
			if got.Created != want.created || string(seals) != want.seals {
				r.Errorf("%s was made at %d, with the seals %s", name, got.Created, seals)
			}
			v, seen := newView(got.Atlases, census{}, nil, newQuestions()), session.Sight{Since: want.since}
			blind := func(reason session.Reason) session.Sight { return session.Sight{Blind: reason} }
			for i, c := range [][2]session.Sight{
				{v.Tunnel(upfN3, true), seen},
				{v.Tunnel(addr("::1"), true), seen},
				{v.Tunnel(gnb, true), blind(session.NotLocal)},
				{v.Tunnel(gnb, false), seen},
				{v.Tunnel(addr("10.9.255.255"), false), blind(session.IPsec)},
				{v.Tunnel(addr("203.0.113.9"), false), blind(session.HookMissing)},
				{v.N4(upfN4, smf), seen},
				{v.N4(smf, smf), blind(session.NotLocal)},
				{v.N4(upfN4, addr("203.0.113.9")), blind(session.HookMissing)},
				{v.N4(upfN4, addr("10.9.0.1")), seen},
				{v.N4(upfN3, addr("10.9.0.1")), blind(session.IPsec)},
			} {
				if c[0] != c[1] {
					r.Errorf("%s: verdict %d is %+v, want %+v", name, i, c[0], c[1])
				}
			}
		}
	})
}

// The pins of a running release are found only by this name.
func TestAnInstanceKeepsTheNameThatVersion1GaveIt(t *testing.T) {
	if got := instanceName("/var/lib/idlewheel"); got != "var-lib-idlewheel-b7ebacc0" {
		t.Errorf("the instance is named %s", got)
	}
}

func TestStoredReasonsKeepTheirNumbers(t *testing.T) {
	for n, name := range [session.NumReasons]string{
		"", "n3-not-local", "xdp", "ipsec", "no-tunnel", "hook-missing", "n4-lost", "table-full",
		"stray-packets", "usage-unseen", "upf-gone", "no-socket", "no-carrier", "no-route", "other-interface", "netns-gone",
		"not-veth", "xdp-untraced", "af-xdp", "not-mirrored", "mirror-stopped", "mirror-one-way", "mirror-loss",
	} {
		if got := session.Reason(n).String(); got != name {
			t.Errorf("reason %d is %q, want %q", n, got, name)
		}
	}
}
