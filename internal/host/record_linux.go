package host

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/cilium/ebpf"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	recordPin     = "sight"
	recordVersion = 2
)

// A record is what the next process needs to go on judging where this one
// stopped. It is JSON in a pinned map of one entry: it must die with the hooks
// that it vouches for, and a bpffs holds no files.
type record struct {
	Version int              `json:"version"`
	Created time.Duration    `json:"created"` // names the maps that it is about
	Atlases atlases          `json:"atlases"`
	Seals   map[int]bpf.Seal `json:"seals"` // by interface index; only those that are hooked

	// Version 2 added the rest, and the atlas of served addresses.
	Way    string       `json:"way,omitempty"`
	Site   siteRecord   `json:"site,omitzero"`
	Mirror mirrorRecord `json:"mirror,omitzero"`
}

// resume forgets what does not hold for the present maps and way. The seals of
// another way stay, so that its hooks are found and removed.
func (r *record) resume(created time.Duration, way string) {
	if r.Created == created && r.Way == way {
		return
	}
	fresh := newRecord()
	if r.Created == created {
		fresh.Seals = r.Seals
	}
	fresh.Created, fresh.Way = created, way
	*r = fresh
}

func newRecord() record {
	return record{Version: recordVersion, Atlases: unseen(), Seals: map[int]bpf.Seal{}}
}

// loadRecord returns a new record if none is pinned.
func loadRecord(pinDir string) (record, error) {
	if pinDir == "" {
		return newRecord(), nil
	}
	path := filepath.Join(pinDir, recordPin)
	m, err := ebpf.LoadPinnedMap(path, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return newRecord(), nil
	} else if err != nil {
		return record{}, fmt.Errorf("open %s: %w", path, err)
	}
	defer m.Close()

	var r record
	data, err := m.LookupBytes(uint32(0))
	if err == nil {
		err = json.Unmarshal(data, &r)
	}
	if r.Version == 1 {
		// It took every address of the host's for served. One that is gets no gap.
		r.Version, r.Atlases[served] = 2, uniform(session.Watched)
	}
	switch {
	case r.Version > recordVersion:
		return record{}, fmt.Errorf("%s has version %d, and this idlewheel reads %d: run the newer one, or `idlewheel detach` to start anew",
			path, r.Version, recordVersion)
	case err != nil || r.Version != recordVersion || r.Seals == nil || slices.ContainsFunc(r.Atlases[:], func(a atlas) bool { return !a.valid() }):
		return record{}, fmt.Errorf("%s is damaged: run `idlewheel detach` to start anew", path)
	}
	return r, nil
}

// save replaces the pinned record in one step, unless it is the same, and returns
// what is pinned. If that fails it leaves none, since the old one may vouch for
// what is no longer true.
func (r *record) save(pinDir string, pinned []byte) ([]byte, error) {
	data, err := json.Marshal(r)
	if err != nil || pinDir == "" || bytes.Equal(data, pinned) {
		return data, err
	}
	path := filepath.Join(pinDir, recordPin)
	staging := path + "-next"
	os.Remove(staging) // left by a crash, if it is there
	err = pinBytes(staging, data)
	if err == nil {
		err = os.Rename(staging, path)
	}
	if err != nil {
		os.Remove(path)
		return nil, fmt.Errorf("pin %s: %w", path, err)
	}
	return data, nil
}

func pinBytes(path string, data []byte) error {
	m, err := ebpf.NewMap(&ebpf.MapSpec{
		Name: "idlewheel_sight", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(data)), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: data}},
	})
	if err != nil {
		return err
	}
	defer m.Close()
	return m.Pin(path)
}
