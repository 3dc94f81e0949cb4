//go:build linux

package e2e

import (
	"debug/buildinfo"
	"fmt"
	"maps"
	"net/http"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

const natsServer = "github.com/nats-io/nats-server/v2"

// The demo is the fleet with nothing stood in for: real hooks, real daemons in
// namespaces of their own, a nats-server process, and kill -9.
func TestTheFleetsDemoKeepsItsPromises(t *testing.T) {
	if !isolate(t) {
		return
	}
	bin := t.TempDir()
	demo := exec.Command(binary(), "demo", "--fleet")
	demo.Env = []string{"PATH=" + bin}
	if out, err := demo.CombinedOutput(); err == nil || !strings.Contains(string(out), "make demo-fleet") {
		t.Errorf("with no server, the demo ends with %v:\n%s", err, out)
	}

	if out, err := exec.Command("go", "build", "-o", filepath.Join(bin, "nats-server"), natsServer).CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	demo = exec.Command(binary(), "demo", "--fleet")
	demo.Env = []string{"PATH=" + bin}
	out, err := demo.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	wantInOrder(t, out, "slice.deregistered +meter", "waits for UPF B", "drone keeps the slice", "kill -9", "owns all 16",
		"Deregistrations: 3. Early: 0. Doubled: 0")
}

func TestAFleetsHostReleasesForInactivityAClosingAndARevocation(t *testing.T) {
	if !isolate(t) {
		return
	}
	nats := fleettest.StartCluster(t, 1).URL()
	r := newOpen5GSRig(t, timer, open5gs.Config{})
	coordinator := r.launch(exec.Command(binary(), "coordinator", "--nats", nats, "--json"), r.stateDir+"-coordinator")
	check(t, coordinator.Ready())
	r.startReleasing("--nats", nats)
	closing, other := sbi.NewSNSSAI(1, 0x0a), sbi.NewSNSSAI(2, 0x0b)
	closed, rest := r.connect(1, closing, open5gs.Connected)[0], r.connect(3, other, open5gs.Connected)
	revoked, idle, kept := rest[0], rest[1], rest[2]
	r.keepBusy(r.Ping, closed, revoked, kept)
	check(t, lab.CloseSlice(coordinator, closing, time.Now()))
	revocation := fmt.Sprintf(`{"notifType": "SLICE_REVOCATION", "supi": %q, "snssai": {"sst": 2, "sd": "00000b"}}`, revoked.SUPI())
	check(t, coordinator.Call(http.MethodPost, "/v1/revocations", revocation))
	r.wantGone(closed, revoked, idle)
	r.wantKept(kept)

	want := map[lab.ID]sbi.Cause{closed: sbi.CauseSliceNotAvailable, revoked: sbi.CauseSliceNotAuthorized, idle: sbi.CauseSliceInactivity}
	r.eventually("the releases to be in the fleet's log", func() bool {
		got := map[lab.ID]sbi.Cause{}
		for _, e := range coordinator.Printed() {
			if e.Type == event.SessionReleaseCompleted {
				got[lab.IDOf(e.UPSEID)] = e.Cause
			}
		}
		return maps.Equal(got, want)
	})
}

func TestTheNATSServerIsNotLinkedIn(t *testing.T) {
	if !isolate(t) {
		return
	}
	info, err := buildinfo.ReadFile(binary())
	check(t, err)
	if slices.ContainsFunc(info.Deps, func(m *debug.Module) bool { return m.Path == natsServer }) {
		t.Errorf("the command holds %s", natsServer)
	}
}
