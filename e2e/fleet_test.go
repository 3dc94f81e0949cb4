//go:build linux

package e2e

import (
	"debug/buildinfo"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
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
