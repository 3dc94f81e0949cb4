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

func TestPinsFollowAMovedFolderAndNotACopy(t *testing.T) {
	onHost(t, false, func(r *rig) {
		tmp := r.TempDir()
		start := func(name string) string {
			must(r, os.MkdirAll(tmp+name, 0o700))
			dir, err := PinDir(tmp + name)
			must(r, err)
			must(r, os.MkdirAll(dir+"/maps", 0o700))
			return dir
		}
		pins := start("/old")
		must(r, os.CopyFS(tmp+"/copy", os.DirFS(tmp+"/old")))
		if start("/copy") == pins {
			r.Fatal("a copy shares its original's pins")
		}
		for _, move := range [][2]string{{"/old", "/new"}, {"/new", "/newer"}} {
			must(r, os.Rename(tmp+move[0], tmp+move[1]))
			if found, _ := FindPins(tmp + move[1]); found != pins || start(move[1]) != pins || start(move[1]) != pins {
				r.Fatalf("%s has lost its pins", move[1])
			}
			if other := start(move[0]); other == pins || other != start(move[0]) {
				r.Fatalf("a new folder at %s has the pins %s", move[0], other)
			}
		}
		must(r, os.RemoveAll(tmp+"/newer"))
		if found, _ := FindPins(tmp + "/newer"); found != pins || !Pinned(tmp+"/newer") || Pinned(tmp+"/never") {
			r.Fatalf("a deleted folder has the pins %s", found)
		}
	})
}

func TestAMountOverThePins(t *testing.T) {
	onHost(t, false, func(r *rig) {
		stateDir := r.TempDir()
		pinDir, err := PinDir(stateDir)
		must(r, err)
		anchor, release, err := Anchor(pinDir)
		must(r, err)
		defer func() { must(r, release()) }()
		r.config.PinDir = anchor
		r.start()

		must(r, unix.Mount("bpf", systemBPFFS, "bpf", 0, ""))
		r.wantGaps("a new interface", noGap, func() { addVeth(r, "pod", "203.0.113.1/24") })
		if _, err := PinDir(stateDir); !Covered(pinDir, anchor) || err == nil || !strings.Contains(err.Error(), "`umount /sys/fs/bpf`") {
			r.Fatalf("the next start gets %v", err)
		}
		must(r, unix.Unmount(systemBPFFS, 0))
		r.config.PinDir, err = PinDir(stateDir)
		must(r, err)
		r.wantGaps("with the remedy followed", noGap, r.away(r.unload))
	})
}
