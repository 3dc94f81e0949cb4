package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/arena"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	sessionFile = "sessions"
	bootIDFile  = "/proc/sys/kernel/random/boot_id"
)

func sessionFormat(maxSessions int) (arena.Format, error) {
	boot, err := os.ReadFile(bootIDFile)
	if err != nil {
		return arena.Format{}, fmt.Errorf("read the boot's id: %w; mount /proc", err)
	}
	return arena.Format{Version: session.Format, Boot: string(boot), Scale: maxSessions}, nil
}

// openSessions opens the session file. One of an earlier format or another size
// is copied into a draft, which takes its place when it is published.
func openSessions(path string, format arena.Format, log *slog.Logger) (*arena.File, error) {
	file, err := arena.Open(path, format)
	if err != nil {
		return nil, err
	}
	version, size := file.Stored()
	format.Scale, err = pfcp.Fit(file, size, format.Scale)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	if version == format.Version && size == format.Scale {
		return file, nil
	}
	if version == format.Version && size > format.Scale && checkRoom(filepath.Dir(path), fileSize(path)) != nil {
		log.Warn("the disk has no room for a copy of the session file, so it keeps its size until a later start")
		return file, nil
	}
	draft, err := file.Redraft(format)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	err = pfcp.Carry(file, size, draft, format.Scale)
	draft.Inherit(file)
	if err != nil {
		return nil, errors.Join(err, draft.Close())
	}
	log.Info("rewriting the session file", "fromFormat", version, "toFormat", format.Version, "fromSize", size, "toSize", format.Scale)
	return draft, nil
}

func fileSize(path string) uint64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return uint64(info.Size())
}

// checkRoom returns ENOSPC, with the numbers, unless the disk of dir has size
// bytes free. The folder need not exist yet.
func checkRoom(dir string, size uint64) error {
	var disk unix.Statfs_t
	for unix.Statfs(dir, &disk) != nil {
		if dir == filepath.Dir(dir) {
			return nil
		}
		dir = filepath.Dir(dir)
	}
	free := disk.Bavail * uint64(disk.Bsize)
	if disk.Blocks > 0 && free < size {
		return fmt.Errorf("it needs %d MiB more, and %d are free: %w", size>>20+1, free>>20, unix.ENOSPC)
	}
	return nil
}

// checkSessions returns the error that the session file would give a start. The
// file of a running instance changes while it is read, so only its size is judged.
func checkSessions(conf *config.Config, running bool) error {
	format, err := sessionFormat(conf.MaxSessions)
	if err != nil {
		return err
	}
	if err := peekSessions(filepath.Join(conf.StateDir, sessionFile), format, running); err != nil {
		return sessionFileError(conf.StateDir, err)
	}
	return nil
}

func peekSessions(path string, format arena.Format, running bool) error {
	file, err := arena.Peek(path, format)
	if err != nil {
		return err
	}
	if file == nil {
		return checkNewFile(path, format.Scale, fileSize(path))
	}
	defer file.Close()
	version, size := file.Stored()
	if !running {
		if err := file.Settle(); err != nil {
			return err
		}
		if err := rehearse(file, size); err != nil {
			return err
		}
	}
	slots, err := pfcp.Fit(file, size, format.Scale)
	if err != nil || version == format.Version && size >= slots {
		return err
	}
	return checkNewFile(path, slots, 0)
}

// checkNewFile says whether the disk has room for a session file, once it has
// got back the bytes of one that is removed first.
func checkNewFile(path string, slots int, removed uint64) error {
	var tally arena.Tally
	if err := rehearse(&tally, slots); err != nil {
		return err
	}
	return checkRoom(filepath.Dir(path), tally.Size()-min(removed, tally.Size()))
}

// rehearse starts a core on mem, and drops it.
func rehearse(mem arena.Memory, maxSessions int) error {
	_, err := session.New(session.Config{MaxSessions: maxSessions, Tunnels: noTunnels{}, Memory: mem})
	return err
}

// noTunnels is a tunnel table that has seen no packet.
type noTunnels struct{}

func (noTunnels) Add(pfcp.Tunnel) error                      { return nil }
func (noTunnels) Remove(pfcp.Tunnel)                         {}
func (noTunnels) LastSeen(pfcp.Tunnel) (time.Duration, bool) { return 0, false }

// sessionFileError adds the remedy to an error about the session file.
func sessionFileError(dir string, err error) error {
	afresh := "run `idlewheel detach --state-dir " + dir + "` to forget its sessions and start afresh"
	remedy := "check the state folder's owner and file system"
	switch room, tooSmall := errors.AsType[*pfcp.RoomError](err); {
	case tooSmall && room.Sessions > room.MaxSessions:
		remedy = fmt.Sprintf("set --max-sessions to %d or more", room.Sessions)
	case tooSmall:
		remedy = "raise --max-sessions"
	case errors.Is(err, arena.ErrNewer):
		remedy = "run that release, or " + afresh
	case errors.Is(err, arena.ErrDamaged):
		remedy = afresh
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		remedy = "free some space, or lower --max-sessions"
	}
	return fmt.Errorf("cannot use %s: %w; %s", filepath.Join(dir, sessionFile), err, remedy)
}
