// Package host ties idlewheel to the machine that it runs on. It keeps the hooks
// on the interfaces, judges which packets they can see and since when, finds a
// place for the pins, and sends reports from the UPF's address.
//
// Judging is pure. A [layout] is what the kernel said at one moment, and a
// [view] is all layouts so far, folded together. A gap in a hook is a layout
// that lasted an instant, in which the interface had none.
package host
