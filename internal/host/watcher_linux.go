package host

import (
	"errors"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	// pollPeriod is how often we look for what netlink does not announce, such as
	// TCX programs and sockets. A timer does not rest on it: before one runs out,
	// the loop calls Hurry.
	pollPeriod = 400 * time.Millisecond
	// briskPeriod replaces it for a container, whose namespace we must not keep
	// alive for long, and for a mirror, which is judged by its rates.
	briskPeriod = 50 * time.Millisecond
	// longestDeafness is the most that a rest between checks holds up Hurry.
	longestDeafness = 20 * time.Millisecond
)

// Watcher keeps the hooks in place, and says what they can see.
type Watcher struct {
	view        atomic.Pointer[view]
	notices     atomic.Pointer[[]Notice]
	checked     atomic.Int64
	hurried     atomic.Bool
	stop, hurry int // eventfds
	done        chan struct{}

	config    Config
	aliases   aliases
	questions *questions
	outlet    outlet
	mirror    *mirror // nil unless that is the way

	// The rest belongs to the goroutine.
	way    way
	keeper *keeper
	record record
	pinned []byte        // the record as it is pinned
	began  time.Duration // the present check
}

// Watch puts the hooks in place, and follows the host's changes until Close.
func Watch(config Config) (*Watcher, error) {
	w, err := newWatcher(config)
	if err == nil {
		go w.run()
	}
	return w, err
}

func newWatcher(config Config) (*Watcher, error) {
	w := &Watcher{config: config, aliases: config.Aliases, stop: -1, hurry: -1, done: make(chan struct{})}
	w.questions = &questions{now: bpf.Now, hurry: w.Hurry, asked: map[netip.AddrPort]time.Duration{}}
	w.keeper = &keeper{hooks: config.Probe.Hooks(config.Clsact), record: &w.record, log: config.Log}
	if err := w.start(); err != nil {
		return nil, errors.Join(err, w.release())
	}
	return w, nil
}

// View returns the latest verdicts, and when they were last found to hold. The
// view is the same value until a verdict changes. View takes no lock.
func (w *Watcher) View() (view session.Host, checked time.Duration) {
	checked = time.Duration(w.checked.Load()) // first, so that the view is no older
	return w.view.Load(), checked
}

// Vouched returns the time up to which silence counts, given the checked of a
// View. That is checked itself, but a mirror vouches only up to its last copy.
// Call it after Observe has had all N4 so far.
func (w *Watcher) Vouched(checked time.Duration) time.Duration {
	if w.mirror == nil {
		return checked
	}
	return w.mirror.vouched(checked)
}

// Observe takes each datagram of the tap.
func (w *Watcher) Observe(d pfcp.Datagram) {
	if w.mirror != nil {
		w.mirror.audit.observe(d)
		return
	}
	m, _ := packet.FirstMessage(d.Payload)
	if d.Origin == pfcp.Sent && (m.Type == packet.AssociationSetupRequest || m.Type == packet.AssociationSetupResponse) {
		w.Hurry() // a UPF has started, and its sockets should be known before its sessions are
	}
}

// Notices returns the host's lasting faults.
func (w *Watcher) Notices() []Notice { return *w.notices.Load() }

// Send sends each datagram as the UPF's own socket would, and never blocks. One
// that cannot be sent is dropped, as the network might have dropped it, and holds
// up no other. The error tells of the first of those.
func (w *Watcher) Send(batch []pfcp.Datagram) error {
	return w.outlet.send(batch, w.view.Load().sockets, w.aliases)
}

// Hurry asks for a check now rather than at the next poll, and does not wait
// for it. Calls cost nothing until that check begins.
func (w *Watcher) Hurry() {
	already := w.hurried.Swap(true)
	if !already {
		_, _ = unix.Write(w.hurry, nl.Uint64Attr(1)) // at worst, the poll comes first
	}
}

// Close stops following the host. Pinned hooks stay.
func (w *Watcher) Close() error {
	if _, err := unix.Write(w.stop, nl.Uint64Attr(1)); err != nil {
		return os.NewSyscallError("stop the watcher", err)
	}
	<-w.done
	return w.release()
}

func (w *Watcher) release() (err error) {
	if w.way != nil {
		err = w.way.close()
	}
	w.hurried.Store(true) // so that a view which is still in use writes to no descriptor
	unix.Close(w.stop)
	unix.Close(w.hurry)
	return errors.Join(err, w.keeper.hooks.Close())
}

func (w *Watcher) start() (err error) {
	if err := checkClock(); err != nil {
		return err
	}
	w.record, err = loadRecord(w.config.PinDir)
	if err != nil {
		return err
	}
	name, open := w.config.way()
	w.record.resume(w.config.Probe.Created(), name)
	w.config.Patient = w.config.Patient || len(w.record.Seals) > 0
	for _, fd := range []*int{&w.stop, &w.hurry} {
		*fd, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
		if err != nil {
			return os.NewSyscallError("eventfd", err)
		}
	}
	if !w.config.TraceXDP {
		// An earlier process's traces would keep the UPF's maps alive.
		tracer := w.config.Probe.Tracer()
		keepTraces(tracer, nil)
		if err := tracer.Close(); err != nil {
			return err
		}
	}
	w.way, err = open(w)
	if err != nil {
		return err
	}
	for tries := 1; ; tries++ {
		if err := w.check(); !errors.Is(err, netlink.ErrDumpInterrupted) || tries == 20 {
			return err
		}
	}
}

func (w *Watcher) run() {
	defer close(w.done)
	period := pollPeriod
	if w.record.Way != wayHere {
		period = briskPeriod
	}
	failures := rate.Sometimes{Interval: 10 * time.Second}
	for rest, failed := time.Duration(0), false; ; {
		var fds []unix.PollFd
		for _, fd := range append([]int{w.stop, w.hurry}, w.way.wakers()...) {
			fds = append(fds, unix.PollFd{Fd: int32(fd), Events: unix.POLLIN})
		}
		// An early return from a wait only brings the check forward.
		deaf := min(rest, longestDeafness)
		_, _ = unix.Poll(fds[:1], int(deaf.Milliseconds()))
		_, _ = unix.Poll(fds[:2], int((rest - deaf).Milliseconds()))
		if !failed {
			_, _ = unix.Poll(fds, int(max(period-rest, 0).Milliseconds()))
		}
		if fds[0].Revents != 0 {
			return
		}
		if fds[1].Revents != 0 {
			_, _ = unix.Read(w.hurry, make([]byte, 8)) // only to empty it
			w.hurried.Store(false)
		}
		began := time.Now()
		err := w.check()
		// However often it is woken, it works for a tenth of the time.
		rest, failed = min(9*time.Since(began), pollPeriod), err != nil
		if failed && !errors.Is(err, netlink.ErrDumpInterrupted) {
			rest = pollPeriod
			failures.Do(func() { w.config.Log.Error("cannot check the host, so no timer runs out", "error", err) })
		}
	}
}

// check brings the view up to date.
func (w *Watcher) check() error {
	w.began = bpf.Now()
	found, err := w.way.look()
	if err != nil {
		return err
	}
	if found != nil {
		w.publish(found)
	} else if w.pinned == nil {
		w.save()
	}
	w.checked.Store(int64(w.began))
	return nil
}

// publish adds a survey to the history.
func (w *Watcher) publish(found *survey) {
	old, now := w.view.Load(), bpf.Now()
	for _, state := range found.states {
		w.record.Atlases = w.record.Atlases.then(state, now)
	}
	w.save()
	w.announce(found.notices)
	if old == nil || !old.atlases.equal(w.record.Atlases) || !old.agrees(found.census) {
		v := newView(w.record.Atlases, found.census, w.aliases, w.questions)
		v.translated = func(peer netip.Addr) bool { return w.outlet.translates(peer, v.sockets) }
		w.view.Store(v)
		w.config.Probe.Tap().Wake()
	}
}

func (w *Watcher) save() {
	failedBefore := w.pinned == nil && w.view.Load() != nil
	pinned, err := w.record.save(w.config.PinDir, w.pinned)
	w.pinned = pinned
	if err != nil && !failedBefore {
		w.config.Log.Error("cannot note what the hooks have seen, so a restart would leave the present sessions unwatched", "error", err)
	}
}

// announce logs each notice when it comes. The core warns if sessions suffer from
// one that has a reason: a dead link, for one, may be no concern of the UPF's.
func (w *Watcher) announce(notices []Notice) {
	old := w.notices.Swap(&notices)
	for _, n := range notices {
		switch {
		case old != nil && slices.Contains(*old, n), n.Reason == session.NotVeth:
		case n.Reason == session.NoCarrier:
			w.config.Log.Info(n.Found, "check", n.Check)
		default:
			w.config.Log.Warn(n.Found, "check", n.Check, "remedy", n.Remedy)
		}
	}
}

// matchedSince reports whether a G-PDU has matched a tunnel at addr since a time.
func (w *Watcher) matchedSince(addr netip.Addr, since time.Duration) bool {
	match, ok := w.config.Probe.Match(addr)
	return ok && match.Last >= since
}
