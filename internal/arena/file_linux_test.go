package arena_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/arena"
)

var format = arena.Format{Version: 3, Boot: "this boot", Scale: 1000}

// accounts always sum to zero at a commit.
func openAccounts(t *testing.T, path string, format arena.Format) (*arena.File, []int64) {
	t.Helper()
	f, err := arena.Open(path, format)
	if err != nil {
		t.Fatal(err)
	}
	accounts, err := arena.Array[int64](f, "accounts", format.Scale)
	if err == nil {
		err = f.Publish()
	}
	if err != nil {
		t.Fatal(err)
	}
	return f, accounts
}

func TestKillLeavesTheLastCommit(t *testing.T) {
	const variable = "ARENA_TEST_FILE"
	if path := os.Getenv(variable); path != "" {
		f, accounts := openAccounts(t, path, format)
		for n, end := 0, time.Now().Add(time.Minute); n%1024 != 0 || time.Now().Before(end); n++ {
			for _, amount := range []int64{3, -1, 5, -7} {
				*arena.Edit(f, &accounts[rand.IntN(8)*100]) += amount
			}
			f.Commit()
			if n == 1000 {
				fmt.Println("busy")
			}
		}
		return
	}
	path := filepath.Join(t.TempDir(), "state")
	for range 20 {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+path)
		out, _ := child.StdoutPipe()
		if err := child.Start(); err != nil {
			t.Fatal(err)
		}
		line, _ := bufio.NewReader(out).ReadString('\n')
		if err := child.Process.Kill(); err != nil || child.Wait() == nil || line != "busy\n" {
			t.Fatalf("the child said %q and was not killed: %v", line, err)
		}
		f, accounts := openAccounts(t, path, format)
		var sum, moved int64
		for _, a := range accounts {
			sum, moved = sum+a, moved+max(a, 0)
		}
		f.Close()
		if sum != 0 || moved == 0 {
			t.Fatalf("the accounts sum to %d, with %d moved", sum, moved)
		}
	}
}

func TestAnotherBootStartsAfresh(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	f, accounts := openAccounts(t, path, format)
	accounts[0] = 7
	id := f.ID()
	f.Close()
	f, accounts = openAccounts(t, path, arena.Format{Version: 3, Boot: "next boot", Scale: 5})
	defer f.Close()
	if accounts[0] != 0 || f.ID() == id {
		t.Errorf("the new boot has the account %d and the id %#x of the old", accounts[0], f.ID())
	}
}

func TestUnpublishedDraftLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	f, err := arena.Open(filepath.Join(dir, "state"), format)
	if err != nil {
		t.Fatal(err)
	}
	f.Close()
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left %v", left)
	}
}

func TestRefusedFileIsLeftAsItWas(t *testing.T) {
	flip := func(at int) func([]byte) []byte {
		return func(b []byte) []byte { b[at] ^= 4; return b }
	}
	damaged := func(err error) bool { return errors.Is(err, arena.ErrDamaged) }
	for name, c := range map[string]struct {
		edit func([]byte) []byte
		is   func(error) bool
	}{
		"empty":   {edit: func([]byte) []byte { return []byte{} }, is: damaged},
		"cut":     {edit: func(b []byte) []byte { return b[:len(b)-1] }, is: damaged},
		"magic":   {edit: flip(0), is: damaged},
		"boot id": {edit: flip(24), is: damaged},
		"journal": {edit: flip(816), is: damaged},
		"newer":   {edit: flip(8), is: func(err error) bool { return errors.Is(err, arena.ErrNewer) }},
	} {
		path := filepath.Join(t.TempDir(), "state")
		f, _ := openAccounts(t, path, format)
		f.Close()
		content, _ := os.ReadFile(path)
		content = c.edit(content)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := arena.Open(path, format)
		if after, _ := os.ReadFile(path); !c.is(err) || !bytes.Equal(after, content) {
			t.Errorf("%s: the error is %v, and the file is unchanged: %v", name, err, bytes.Equal(after, content))
		}
	}
}

func TestRingWraps(t *testing.T) {
	ring, spare := make(arena.Ring, 8), []byte(nil)
	for offset := range uint64(20) {
		want := []byte{1, 2, 3, 4, byte(offset)}
		ring.Put(offset, want)
		if !bytes.Equal(ring.Get(offset, len(want), &spare), want) {
			t.Fatalf("at %d the ring holds %v, want %v", offset, ring.Get(offset, len(want), &spare), want)
		}
	}
}
