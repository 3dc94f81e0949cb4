package host

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// retryPeriod is how often an interface that refused its hooks is tried again.
const retryPeriod = time.Second

// A keeper has the hooks on the listed interfaces of the process's network
// namespace, and on no others.
type keeper struct {
	hooks    *bpf.Hooks
	record   *record // holds the seals
	log      *slog.Logger
	refusals map[int]error // why listed interfaces have no hooks
	retry    time.Duration // when those are next tried
	started  bool
}

// stirred reports whether keep is due, though netlink may have announced nothing.
func (k *keeper) stirred() bool {
	for index, seal := range k.record.Seals {
		if k.hooks.Stirred(index, seal) {
			return true
		}
	}
	return len(k.refusals) > 0 && bpf.Now() >= k.retry
}

// keep mends the hooks and sets each interface's unseen. It calls gap for those
// whose hooks may have missed packets. It fails only at the start: later, an
// interface without hooks is merely unseen.
func (k *keeper) keep(interfaces []Interface, gap func(ifindex int)) error {
	var added []int
	seals, refusals := map[int]bpf.Seal{}, map[int]error{}
	// An attempt makes news of its own, so news alone must not bring the next.
	retry := bpf.Now() >= k.retry
	if retry {
		k.retry = bpf.Now() + retryPeriod
	}
	for n := range interfaces {
		i := &interfaces[n]
		i.unseen = session.HookMissing
		if !i.Listed {
			continue
		}
		if err := k.refusals[i.Index]; err != nil && !retry {
			refusals[i.Index] = err
			continue
		}
		last, known := k.record.Seals[i.Index]
		if !known {
			added = append(added, i.Index)
		}
		seal, intact, err := k.hooks.Keep(i.Index, last)
		if err != nil {
			refusals[i.Index] = fmt.Errorf("interface %s: %w", i.Name, err)
			if !k.started && errors.Is(err, bpf.ErrHooked) {
				return errors.Join(refusals[i.Index], k.unhook(added))
			}
			continue
		}
		seals[i.Index], i.unseen = seal, session.Watched
		if !intact {
			gap(i.Index)
		}
		if !intact && known {
			k.log.Warn("a hook was removed, or another program got ahead of it: it is first again, but may have missed packets",
				"interface", i.Name, "reason", session.HookMissing.String())
		}
	}
	for _, i := range interfaces {
		if err := refusals[i.Index]; err != nil && !errors.Is(err, unix.ENODEV) && !k.started && len(seals) == 0 {
			return errors.Join(err, k.unhook(added))
		}
	}
	k.replace(seals, refusals)
	return nil
}

// replace takes the new seals, and lets go of the interfaces that are gone, or no longer listed.
func (k *keeper) replace(seals map[int]bpf.Seal, refusals map[int]error) {
	left := slices.Concat(slices.Collect(maps.Keys(k.record.Seals)), slices.Collect(maps.Keys(k.refusals)))
	left = slices.DeleteFunc(left, func(index int) bool {
		_, hooked := seals[index]
		return hooked || refusals[index] != nil
	})
	if err := k.unhook(left); err != nil {
		k.log.Warn("cannot remove the hooks of an interface that is no longer watched", "error", err)
	}
	k.record.Seals, k.refusals, k.started = seals, refusals, true
}

func (k *keeper) unhook(indexes []int) error {
	var errs []error
	for _, index := range indexes {
		errs = append(errs, k.hooks.Remove(index))
	}
	return errors.Join(errs...)
}

func (k *keeper) notices() (notices []Notice) {
	for _, index := range slices.Sorted(maps.Keys(k.refusals)) {
		if err := k.refusals[index]; !errors.Is(err, unix.ENODEV) {
			notices = append(notices, Notice{Check: "hooks", Found: "cannot hook " + err.Error(),
				Remedy: "remove what is in the way: the interface is tried again each second"})
		}
	}
	return notices
}
