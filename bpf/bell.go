//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"math"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// bell lets a goroutine sleep until the kernel or another goroutine wakes it.
type bell struct {
	epoll int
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
	b := &bell{epoll: epoll, event: os.NewFile(uintptr(event), "eventfd")}
	// Edges, not levels: the ring is readable for as long as anything in it is not
	// consumed, and the eventfd then needs no reading.
	for _, fd := range []int{ring, event} {
		if err := unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET}); err != nil {
			return nil, errors.Join(fmt.Errorf("poll the N4 ring: %w", err), b.close())
		}
	}
	return b, nil
}

func (b *bell) wait(timeout time.Duration) {
	if timeout <= 0 {
		return
	}
	var events [2]unix.EpollEvent
	milliseconds := min((timeout-1)/time.Millisecond+1, math.MaxInt32)
	_, _ = unix.EpollWait(b.epoll, events[:], int(milliseconds)) // a signal only ends the wait early
}

func (b *bell) ring() {
	_, _ = b.event.Write([]byte{1, 0, 0, 0, 0, 0, 0, 0}) // fails only when closed
}

func (b *bell) close() error { return errors.Join(b.event.Close(), unix.Close(b.epoll)) }
