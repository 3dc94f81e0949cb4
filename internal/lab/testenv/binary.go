package testenv

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Build compiles the idlewheel command into dir, and returns its path.
func Build(tb testing.TB, dir string, flags ...string) string {
	tb.Helper()
	module, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		tb.Fatalf("find the module: %v", err)
	}
	root := strings.TrimSpace(string(module))
	// go test reuses a result until a file that the test process itself has
	// looked at changes. So look at all that goes into the command.
	for _, folder := range []string{"bpf", "cmd", "internal", "pfcp", "wheel"} {
		if err := fs.WalkDir(os.DirFS(root), folder, func(_ string, _ fs.DirEntry, err error) error { return err }); err != nil {
			tb.Fatal(err)
		}
	}
	binary := filepath.Join(dir, "idlewheel")
	build := exec.Command("go", append(append([]string{"build", "-o", binary}, flags...), "./cmd/idlewheel")...)
	build.Dir = root
	if out, err := build.CombinedOutput(); err != nil {
		tb.Fatalf("build idlewheel: %v\n%s", err, out)
	}
	return binary
}
