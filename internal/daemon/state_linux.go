package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/store"
)

// state is what outlives the process: the session file and the pinned maps.
type state struct {
	dir    string
	pinDir string
	anchor anchor
	file   *arena.File
	probe  *bpf.Probe
	mark   *tapMark
}

// tapMark says how far the tap has been followed. It is in the session file, and
// needs no journal: each field changes in one store, after what it vouches for.
type tapMark struct {
	position uint64
	ring     time.Duration // the Probe.Created of the ring that position is in
}

// open maps the session file and loads the programs. It checks the file first,
// so that a refusal leaves the kernel as it was.
func (s *state) open(conf *config.Config, log *slog.Logger) error {
	format, err := sessionFormat(conf.MaxSessions)
	if err != nil {
		return err
	}
	s.dir = conf.StateDir
	s.file, err = openSessions(filepath.Join(s.dir, sessionFile), format, log)
	if err != nil {
		return s.fileError(err)
	}
	s.mark, err = arena.Value[tapMark](s.file, "tap")
	if err != nil {
		return s.fileError(err)
	}
	if err := s.openProbe(conf); err != nil {
		return err
	}
	if s.mark.ring == 0 && !s.probe.Fresh() {
		log.Warn("the hooks of an earlier run are in place, but its session file is missing: the sessions that it held are unknown now, and will not be reported",
			"file", filepath.Join(s.dir, sessionFile))
	}
	return nil
}

// resume puts the tap where the last process left it.
func (s *state) resume() error {
	tap := s.probe.Tap()
	if s.mark.ring != s.probe.Created() {
		s.mark.position = tap.Position()
		s.mark.ring = s.probe.Created()
	} else if err := tap.Seek(s.mark.position); err != nil {
		return s.fileError(fmt.Errorf("%w: %w", arena.ErrDamaged, err))
	}
	return nil
}

func (s *state) fileError(err error) error { return sessionFileError(s.dir, err) }

// close releases the state. If the daemon never started, it also removes pins
// that it made itself, which nobody would think to detach.
func (s *state) close(started bool) (err error) {
	if s.probe != nil {
		fresh := s.probe.Fresh()
		err = s.probe.Close()
		if fresh && !started {
			err = errors.Join(err, bpf.Detach(s.pinDir), host.RemovePinDir(s.dir))
		}
	}
	if s.file != nil {
		err = errors.Join(err, s.file.Close())
	}
	return errors.Join(err, s.anchor.close())
}

// Detach removes an instance's hooks and maps from the kernel, and with them its
// sessions, which could not be followed any further. Slices, UEs and events stay.
func Detach(stateDir string) error {
	if _, err := os.Stat(stateDir); errors.Is(err, fs.ErrNotExist) && host.Pinned(stateDir) {
		return detachOrphan(stateDir)
	} else if err != nil {
		return fmt.Errorf("no instance to detach: %w; give the --state-dir that `idlewheel run` had", err)
	}
	lock, err := store.Lock(stateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	pinDir, err := host.PinDir(stateDir)
	if err != nil {
		return err
	}
	if err := bpf.Detach(pinDir); err != nil {
		return err
	}
	if err := arena.Remove(filepath.Join(stateDir, sessionFile)); err != nil {
		return err
	}
	return host.RemovePinDir(stateDir)
}
