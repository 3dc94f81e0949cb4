package host

import (
	"errors"
	"fmt"
	"log/slog"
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
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// pollPeriod is how often we look for what netlink does not announce: TCX
	// programs, and XDP programs that are attached by a BPF link. A timer does
	// not rest on it: before one runs out, the loop calls Hurry.
	pollPeriod = 400 * time.Millisecond
	// longestDeafness is the most that a rest between checks holds up Hurry.
	longestDeafness = 20 * time.Millisecond
	// retryPeriod is how often an interface that refused its hooks is tried again.
	retryPeriod = time.Second
)

// Config says what a Watcher watches.
type Config struct {
	Probe *bpf.Probe
	// PinDir is the Probe's. If it is empty, nothing outlives the Watcher.
	PinDir string
	// Interfaces are hooked whenever they exist. With none, all are.
	Interfaces []string
	// TrustXDP names the interfaces whose XDP programs pass all GTP-U on.
	TrustXDP []string
	// Aliases maps an F-TEID's address to the one that its packets carry here.
	Aliases map[netip.Addr]netip.Addr
	// Clsact attaches by clsact even where the kernel has TCX.
	Clsact bool
	Log    *slog.Logger
}

// Watcher keeps the hooks in place, and says what they can see.
type Watcher struct {
	view        atomic.Pointer[view]
	checked     atomic.Int64
	hurried     atomic.Bool
	stop, hurry int // eventfds
	done        chan struct{}

	// The rest belongs to the goroutine.
	config                  Config
	hooks                   *bpf.Hooks
	links, rtNews, xfrmNews *socket
	layout                  layout
	xdp                     map[int]bool // the layout's interfaces that have an XDP program
	record                  record
	locals                  []netip.Prefix // as the Probe has them
	refusals                map[int]error  // why listed interfaces have no hooks
	stale                   bool           // the layout must be read again
	allHooked               bool           // each of its interfaces is, and each route leads to one
	rerouted                bool           // its routes are out of date, to no effect so far
	retry                   time.Duration  // when the refused interfaces are next tried
	// What has been found since the record was last brought up to date.
	passed []atlases    // states that have come and gone
	gaps   map[int]bool // interfaces whose hooks may have missed packets
	dirty  bool         // the pinned record is behind
}

// Watch hooks the interfaces of the process's network namespace, and follows
// its changes until Close. It returns with the hooks in place.
func Watch(config Config) (*Watcher, error) {
	w, err := newWatcher(config)
	if err == nil {
		go w.run()
	}
	return w, err
}

func newWatcher(config Config) (*Watcher, error) {
	w := &Watcher{config: config, hooks: config.Probe.Hooks(config.Clsact), gaps: map[int]bool{}, stop: -1, hurry: -1, done: make(chan struct{})}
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

// Hurry asks for a check now rather than at the next poll, and does not wait
// for it. Calls cost nothing until that check begins.
func (w *Watcher) Hurry() {
	if !w.hurried.Swap(true) {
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

func (w *Watcher) release() error {
	w.links.close()
	w.rtNews.close()
	w.xfrmNews.close()
	unix.Close(w.stop)
	unix.Close(w.hurry)
	return w.hooks.Close()
}

// checkClock fails if this process's monotonic clock is not the kernel's.
func checkClock() error {
	offsets, _ := os.ReadFile("/proc/self/timens_offsets") // there is none without time namespaces
	var seconds, nanoseconds int64
	if _, err := fmt.Sscanf(string(offsets), "monotonic %d %d", &seconds, &nanoseconds); err == nil && seconds|nanoseconds != 0 {
		return errors.New("a time namespace shifts this process's clock from the one that stamps packets: run it without one")
	}
	return nil
}

func (w *Watcher) start() (err error) {
	if err := checkClock(); err != nil {
		return err
	}
	if w.record, err = loadRecord(w.config.PinDir); err != nil {
		return err
	}
	if created := w.config.Probe.Created(); w.record.Created != created {
		w.record = newRecord()
		w.record.Created = created
	}
	for _, fd := range []*int{&w.stop, &w.hurry} {
		if *fd, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
			return os.NewSyscallError("eventfd", err)
		}
	}
	if w.links, err = dial(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	w.rtNews, err = dial(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_TC, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE)
	if err != nil {
		return err
	}
	if w.xfrmNews, err = dialXFRM(nl.XFRMNLGRP_POLICY, nl.XFRMNLGRP_EXPIRE); err != nil {
		return fmt.Errorf("follow IPsec policies, which takes CAP_NET_ADMIN: %w", err)
	}

	for tries := 1; ; tries++ {
		if err = w.check(); !errors.Is(err, netlink.ErrDumpInterrupted) || tries == 20 {
			return err
		}
	}
}

func (w *Watcher) run() {
	defer close(w.done)
	readable := func(fd int) unix.PollFd { return unix.PollFd{Fd: int32(fd), Events: unix.POLLIN} }
	fds := []unix.PollFd{readable(w.stop), readable(w.hurry), readable(w.rtNews.fd)}
	if w.xfrmNews != nil {
		fds = append(fds, readable(w.xfrmNews.fd))
	}
	failures := rate.Sometimes{Interval: 10 * time.Second}
	for rest := time.Duration(0); ; {
		// An early return from a wait only brings the check forward.
		if rest > 0 || w.stale {
			deaf := min(rest, longestDeafness)
			_, _ = unix.Poll(fds[:1], int(deaf.Milliseconds()))
			_, _ = unix.Poll(fds[:2], int((rest - deaf).Milliseconds()))
		}
		if !w.stale {
			_, _ = unix.Poll(fds, int((pollPeriod - rest).Milliseconds()))
		}
		if fds[0].Revents != 0 {
			return
		}
		if fds[1].Revents != 0 {
			_, _ = unix.Read(w.hurry, make([]byte, 8)) // only to empty it
			w.hurried.Store(false)
		}
		began, woken := time.Now(), slices.ContainsFunc(fds, func(fd unix.PollFd) bool { return fd.Revents != 0 })
		err := w.check()
		if rest = 0; woken || w.stale { // however often it is woken, it works for a tenth of the time
			rest = min(9*time.Since(began), pollPeriod)
		}
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			rest = pollPeriod
			failures.Do(func() { w.config.Log.Error("cannot check the host, so no timer runs out", "error", err) })
		}
	}
}

// check brings the view up to date. What it cannot finish is left to the next call.
func (w *Watcher) check() error {
	began := bpf.Now()
	if err := w.readNews(); err != nil {
		return err
	}
	if w.stale || w.view.Load() == nil || len(w.refusals) > 0 && began >= w.retry || w.stirred() {
		w.stale = true
		if err := w.refresh(); err != nil {
			return err
		}
		w.stale = false
	}
	w.checked.Store(int64(began))
	return nil
}

// readNews empties the notification sockets. An XDP program or a policy that
// they announce may be gone again when we look, so it is noted now.
func (w *Watcher) readNews() error {
	passing, hidden := w.layout, false
	lost, err := w.rtNews.drain(func(kind uint16, body []byte) {
		// Some hosts have a route for each UE. While all ways out are
		// hooked, it makes no difference which one a route takes.
		if w.allHooked && isPlainRoute(kind, body) {
			w.rerouted = true
			return
		}
		w.stale = true
		if index, xdp := parseXDP(body); kind == unix.RTM_NEWLINK && xdp && !w.xdp[index] {
			if n := slices.IndexFunc(passing.interfaces, func(i Interface) bool { return i.Index == index }); n >= 0 {
				passing.interfaces, hidden = slices.Clone(passing.interfaces), true
				passing.interfaces[n].XDP = true
			}
		}
	})
	w.stale = w.stale || lost
	if w.xfrmNews != nil && err == nil {
		lost, err = w.xfrmNews.drain(func(kind uint16, body []byte) {
			w.stale = true
			if p, ok := parsePolicy(body); ok && (kind == nl.XFRM_MSG_NEWPOLICY || kind == nl.XFRM_MSG_UPDPOLICY) {
				passing.policies, hidden = append(slices.Clip(passing.policies), p), true
			}
		})
		w.stale = w.stale || lost
	}
	if hidden && w.view.Load() != nil {
		w.passed = append(w.passed, passing.judge(w.hooked))
	}
	return err
}

// stirred reports whether a TCX or XDP program may have changed.
func (w *Watcher) stirred() bool {
	for index, seal := range w.record.Seals {
		if w.hooks.Stirred(index, seal) {
			return true
		}
	}
	changed := false
	err := w.links.dump(unix.RTM_GETLINK, linksRequest, func(body []byte) {
		index, xdp := parseXDP(body)
		changed = changed || xdp != w.xdp[index]
	})
	return changed || err != nil
}

func (w *Watcher) hooked(ifindex int) bool {
	_, ok := w.record.Seals[ifindex]
	return ok
}
