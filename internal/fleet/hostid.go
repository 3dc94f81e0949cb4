package fleet

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/idlewheel/idlewheel/internal/store"
)

// hostID names a UPF host for as long as its state folder lasts.
type hostID uint64

func (h hostID) String() string { return fmt.Sprintf("%016x", uint64(h)) }

func parseHostID(text string) (hostID, bool) {
	id, err := strconv.ParseUint(text, 16, 64)
	return hostID(id), err == nil && len(text) == 16
}

// life is the sequence number of a host's entry in the registry. A host begins
// a new one whenever it has to state all of its sessions again.
type life uint64

// boot names a run of the kernel and a network namespace in it. A UPF's sessions
// end with either. They do not end when idlewheel merely forgets them.
type boot uint64

func currentBoot() boot {
	kernel, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return boot(rand.Uint64()) // each start counts as a reboot
	}
	network, _ := os.Readlink("/proc/self/ns/net") // a kernel without namespaces has one network
	return boot(xxhash.Sum64(append(kernel, network...)))
}

const hostIDFile, hostIDPrefix = "host-id", "v1 "

// loadHostID reads the state folder's id, or draws one. It has a file of its
// own, so that a host keeps its place in the fleet even if it loses its store.
func loadHostID(dir string) (hostID, error) {
	id, err := readHostID(dir)
	if errors.Is(err, fs.ErrNotExist) {
		id = hostID(rand.Uint64())
		err = store.WriteFile(filepath.Join(dir, hostIDFile), []byte(hostIDPrefix+id.String()+"\n"))
	}
	return id, err
}

func readHostID(dir string) (hostID, error) {
	path := filepath.Join(dir, hostIDFile)
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	digits, known := strings.CutPrefix(strings.TrimSpace(string(text)), hostIDPrefix)
	id, ok := parseHostID(digits)
	if !known || !ok {
		return 0, fmt.Errorf("%s is damaged or of a newer format: remove it to join as a new host, then retire the old one on a coordinator", path)
	}
	return id, nil
}
