//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// bell lets a goroutine sleep until the kernel or another goroutine wakes it.
//
// It sleeps in the runtime's poller. A system call that blocks would have the
// runtime's monitor wake some sixty times to watch it, for each sleep.
type bell struct {
	epoll *os.File
	conn  syscall.RawConn
	// event is a File so that ringing it after close does no harm.
	event *os.File
}

func newBell(ring int) (*bell, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create an epoll instance: %w", err)
	}
	event, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		unix.Close(epoll)
		return nil, fmt.Errorf("create an eventfd: %w", err)
	}
	errs := []error{unix.SetNonblock(epoll, true)} // which makes NewFile hand it to the poller
	// Edges, not levels: the ring is readable for as long as anything in it is not
	// consumed, and the eventfd then needs no reading.
	for _, fd := range []int{ring, event} {
		errs = append(errs, unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}))
	}
	b := &bell{epoll: os.NewFile(uintptr(epoll), "epoll"), event: os.NewFile(uintptr(event), "eventfd")}
	b.conn, err = b.epoll.SyscallConn()
	if err := errors.Join(append(errs, err, b.epoll.SetReadDeadline(time.Time{}))...); err != nil {
		return nil, errors.Join(fmt.Errorf("poll the N4 ring: %w", err), b.close())
	}
	return b, nil
}

func (b *bell) wait(timeout time.Duration) {
	if timeout > 0 {
		_ = b.epoll.SetReadDeadline(time.Now().Add(timeout)) // newBell has tried that
		_ = b.conn.Read(rung)                                // its error is the deadline's
	}
}

// rung takes the edges that an epoll instance holds, and reports whether there were any.
func rung(epoll uintptr) bool {
	var events [2]unix.EpollEvent
	n, _, _ := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, epoll, uintptr(unsafe.Pointer(&events)), uintptr(len(events)), 0, 0, 0)
	return n != 0
}

func (b *bell) ring() {
	_, _ = b.event.Write([]byte{1, 0, 0, 0, 0, 0, 0, 0}) // fails only when closed
}

func (b *bell) close() error { return errors.Join(b.event.Close(), b.epoll.Close()) }
