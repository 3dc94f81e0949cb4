package host

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// refresh reads the whole layout, mends the hooks, and publishes the result.
func (w *Watcher) refresh() (err error) {
	var l layout
	if l.interfaces, err = Interfaces(w.config.Interfaces, w.config.TrustXDP); err != nil {
		return err
	}
	first := w.view.Load() == nil
	if first {
		if err := w.checkNames(l.interfaces); err != nil {
			return err
		}
	}
	// Routes are read after hooking: what was routed through an interface
	// before it had its hooks is then among them, unless it has moved on.
	if err := w.keepHooks(l.interfaces, first); err != nil {
		return err
	}
	if l.locals, l.routes, err = readRoutes(); err != nil {
		return err
	}
	if l.policies, err = readPolicies(); err != nil {
		return err
	}
	if locals := l.localPrefixes(); !slices.Equal(locals, w.locals) {
		if err := w.config.Probe.SetLocal(locals); err != nil {
			return err
		}
		w.locals = locals
	}
	w.publish(l)
	return nil
}

// checkNames refuses what is likely a misspelling. Once hooks are in place, it
// is more likely an interface that will come back.
func (w *Watcher) checkNames(interfaces []Interface) error {
	absent := Absent(w.config.Interfaces, interfaces)
	if len(absent) == 0 {
		return nil
	}
	if len(w.record.Seals) > 0 {
		w.config.Log.Warn("listed interfaces do not exist, and are hooked when they do", "interfaces", absent)
		return nil
	}
	var names []string
	for _, i := range interfaces {
		names = append(names, i.Name)
	}
	return fmt.Errorf("there is no interface %q: this network namespace has %s", absent[0], strings.Join(names, ", "))
}

// keepHooks hooks the listed interfaces and no others, and notes the gaps. It
// fails only at the start: later, an interface without hooks is merely blind.
func (w *Watcher) keepHooks(interfaces []Interface, first bool) error {
	var added []int
	seals, refusals := map[int]bpf.Seal{}, map[int]error{}
	// An attempt makes news of its own, so news alone must not bring the next.
	retry := bpf.Now() >= w.retry
	if retry {
		w.retry = bpf.Now() + retryPeriod
	}
	for _, i := range interfaces {
		if !i.Listed {
			continue
		}
		if err := w.refusals[i.Index]; err != nil && !retry {
			refusals[i.Index] = err
			continue
		}
		last, known := w.record.Seals[i.Index]
		if !known {
			added = append(added, i.Index)
		}
		seal, intact, err := w.hooks.Keep(i.Index, last)
		if err != nil {
			refusals[i.Index] = fmt.Errorf("interface %s: %w", i.Name, err)
			if first && errors.Is(err, bpf.ErrHooked) {
				return errors.Join(refusals[i.Index], w.unhook(added))
			}
			continue
		}
		seals[i.Index] = seal
		if !intact && !unused(i.Index) {
			w.gaps[i.Index] = true
			if known {
				w.config.Log.Warn("a hook was removed, or another program got ahead of it: it is first again, but may have missed packets",
					"interface", i.Name, "reason", session.HookMissing.String())
			}
		}
	}
	for _, i := range interfaces {
		switch err := refusals[i.Index]; {
		case err == nil:
		case first && len(seals) == 0:
			return errors.Join(err, w.unhook(added))
		case w.refusals[i.Index] == nil && !errors.Is(err, unix.ENODEV):
			w.config.Log.Warn("cannot hook an interface, so sessions that may use it are unwatched",
				"reason", session.HookMissing.String(), "error", err)
		}
	}

	var left []int // gone, or no longer listed
	for _, index := range slices.Concat(slices.Collect(maps.Keys(w.record.Seals)), slices.Collect(maps.Keys(w.refusals))) {
		if _, ok := seals[index]; !ok && refusals[index] == nil {
			left = append(left, index)
		}
	}
	if err := w.unhook(left); err != nil {
		w.config.Log.Warn("cannot remove the hooks of an interface that is no longer watched", "error", err)
	}
	w.dirty = w.dirty || !maps.Equal(seals, w.record.Seals)
	w.record.Seals, w.refusals = seals, refusals
	return nil
}

func (w *Watcher) unhook(indexes []int) error {
	var errs []error
	for _, index := range indexes {
		errs = append(errs, w.hooks.Remove(index))
	}
	return errors.Join(errs...)
}

// publish adds l, and what came to pass before it, to the history.
func (w *Watcher) publish(l layout) {
	old := w.view.Load()
	if len(w.gaps) > 0 {
		if old != nil && !w.rerouted {
			// What has just moved off an interface may have been there in its gap.
			w.passed = append(w.passed, w.layout.judge(func(i int) bool { return !w.gaps[i] }))
		}
		w.passed = append(w.passed, l.judge(func(i int) bool { return w.hooked(i) && !w.gaps[i] }))
	}
	history, now := w.record.Atlases, bpf.Now()
	for _, state := range append(w.passed, l.judge(w.hooked)) {
		history = history.then(state, now)
	}
	w.passed = nil
	clear(w.gaps)

	changed := !history.equal(w.record.Atlases)
	w.record.Atlases = history
	if changed || w.dirty {
		err := w.record.save(w.config.PinDir)
		if w.dirty = err != nil; w.dirty {
			w.config.Log.Error("cannot note what the hooks have seen, so a restart would leave the present sessions unwatched", "error", err)
		}
	}
	if changed || old == nil {
		w.view.Store(&view{atlases: history, aliases: w.config.Aliases})
	}
	w.logChanges(&l)
	w.layout, w.xdp, w.rerouted = l, map[int]bool{}, false
	w.allHooked = len(w.record.Seals) == len(l.interfaces) && !slices.ContainsFunc(l.routes, func(r route) bool { return r.ifindex == noInterface })
	for _, i := range l.interfaces {
		w.xdp[i.Index] = i.XDP
	}
}

// logChanges names what hides packets, when it comes and when it goes.
func (w *Watcher) logChanges(l *layout) {
	log := w.config.Log
	if was, is := w.layout.hidingXDP(), l.hidingXDP(); len(is) == 0 && len(was) > 0 {
		log.Info("no XDP program is in the way any more")
	} else if !slices.Equal(was, is) {
		log.Warn("an XDP program is in the way, so all sessions are unwatched",
			"interfaces", is, "reason", session.XDP.String(), "remedy", session.XDP.Remedy())
	}
	if was, is := len(w.layout.hiding()), len(l.hiding()); is == 0 && was > 0 {
		log.Info("no IPsec policy is in the way any more")
	} else if is > 0 && was == 0 {
		log.Warn("IPsec policies are in the way, so sessions that they may cover are unwatched",
			"policies", is, "reason", session.IPsec.String(), "remedy", session.IPsec.Remedy())
	}
}
