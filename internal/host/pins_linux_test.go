package host

import (
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestPinDir(t *testing.T) {
	onHost(t, false, func(r *rig) {
		pinDir := func(stateDir string) string {
			must(r, os.MkdirAll(stateDir, 0o700))
			dir, err := PinDir(stateDir)
			must(r, err)
			must(r, os.MkdirAll(dir, 0o700))
			return dir
		}
		tmp := r.TempDir()
		dotted := pinDir(tmp + "/a.b")
		must(r, os.Symlink("a.b", tmp+"/link"))
		if !strings.HasPrefix(dotted, "/sys/fs/bpf/idlewheel/") || dotted != pinDir(tmp+"/link/") || dotted == pinDir(tmp+"/a-b") {
			r.Fatalf("%s must be on the system's bpffs, and belong to one folder by any of its names", dotted)
		}

		must(r, unix.Mount("", systemBPFFS, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, ""))
		if dir := pinDir(tmp + "/c"); !strings.HasPrefix(dir, tmp+"/c/bpf/") || dir != pinDir(tmp+"/c") {
			r.Fatalf("with a read-only bpffs, the pins are in %s", dir)
		}
		must(r, RemovePinDir(tmp+"/c"))
		if left, _ := os.ReadDir(tmp + "/c"); len(left) > 0 {
			r.Fatalf("the state folder still holds %v", left)
		}
	})
}
