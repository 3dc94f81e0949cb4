//go:build linux

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
)

func wantInOrder(t *testing.T, out []byte, phrases ...string) {
	t.Helper()
	if !regexp.MustCompile("(?s)" + strings.Join(phrases, ".*")).Match(out) {
		t.Errorf("want %q in:\n%s", phrases, out)
	}
}

func TestTheDemoTellsItsStoryAndLeavesNothingBehind(t *testing.T) {
	if !isolate(t) {
		return
	}
	links, err := netlink.LinkList()
	check(t, err)
	mounts, err := os.ReadFile("/proc/self/mounts")
	check(t, err)
	cmd := exec.Command(binary(), "demo")
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"TMPDIR=" + cmd.Dir, "HOME=" + cmd.Dir}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	wantInOrder(t, out, "PFCP report on meter", "pages meter", "release-completed +meter", "release-completed +phone", "slice.deregistered +sensor",
		"slice.unavailable", "Nsmf release for stadium", "slice.revoked +drone", "Nsmf release for drone",
		"camera +█+ uplink only", "tv +█+ downlink only", "PFCP reports: 3. Sent early: 0")

	linksAfter, _ := netlink.LinkList()
	mountsAfter, _ := os.ReadFile("/proc/self/mounts")
	if files, _ := os.ReadDir(cmd.Dir); len(files) > 0 || len(linksAfter) != len(links) || len(mountsAfter) != len(mounts) {
		t.Errorf("left behind: files %v, links %v, mounts:\n%s", files, linksAfter, mountsAfter)
	}
}

func TestWithoutPrivilegesTheDemoSaysSoAndReplaysACapture(t *testing.T) {
	if !isolate(t) {
		return
	}
	cmd := exec.Command(publicBinary(t), "demo")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	wantInOrder(t, out, "lacks CAP_SYS_ADMIN", "sudo idlewheel demo", "imsi-999700000000007")
}

// nobody is a user with no privileges.
const nobody = 65534

// publicBinary returns a copy of the command that any user may run.
func publicBinary(t *testing.T) string {
	t.Helper()
	program, err := os.ReadFile(binary())
	check(t, err)
	dir, err := os.MkdirTemp("", "iw")
	check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	check(t, os.Chmod(dir, 0o755))
	path := filepath.Join(dir, "idlewheel")
	check(t, os.WriteFile(path, program, 0o755))
	return path
}
