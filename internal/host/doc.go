// Package host ties idlewheel to the machine that it runs on. It keeps the hooks
// in place, judges which packets they can see and since when, finds a place for
// the pins, and sends reports from the UPF's address.
//
// A [way] of watching puts hooks somewhere and gathers evidence. Judging is pure:
// a [layout] is what the kernel said at one moment, and the [Watcher] folds the
// verdicts on all layouts so far into a [view]. A gap in a hook is a layout that
// lasted an instant, in which the interface had none.
package host
