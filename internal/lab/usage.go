//go:build linux

package lab

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Memory is what a daemon takes, in bytes.
type Memory struct {
	// Heap is resident anonymous memory and the page tables.
	Heap int64
	// Files is the resident part of mapped files, the program's own included.
	Files int64
	// Kernel is the size of its BPF maps, touched or not.
	Kernel int64
}

// Total is the sum of the parts, which do not overlap.
func (m Memory) Total() int64 { return m.Heap + m.Files + m.Kernel }

// Memory measures the daemon.
func (d *Daemon) Memory() (Memory, error) {
	var m Memory
	proc := fmt.Sprintf("/proc/%d/", d.PID())
	smaps, err := os.ReadFile(proc + "smaps")
	if err != nil {
		return m, err
	}
	var bpfMap bool
	for line := range strings.Lines(string(smaps)) {
		switch name, _, _ := strings.Cut(line, " "); {
		case !strings.HasSuffix(name, ":"): // a mapping begins
			bpfMap = strings.Contains(line, "bpf-map")
		case name == "Rss:" && !bpfMap:
			m.Files += field(line, name) << 10
		case name == "Anonymous:":
			m.Files -= field(line, name) << 10
			m.Heap += field(line, name) << 10
		}
	}
	status, err := os.ReadFile(proc + "status")
	if err != nil {
		return m, err
	}
	m.Heap += field(string(status), "VmPTE:") << 10

	descriptors, err := filepath.Glob(proc + "fdinfo/*")
	sizes := make(map[int64]int64) // by map, since one may be open twice
	for _, path := range descriptors {
		info, _ := os.ReadFile(path) // it may have been closed since
		if id := field(string(info), "map_id:"); id != 0 {
			sizes[id] = field(string(info), "memlock:")
		}
	}
	for _, size := range sizes {
		m.Kernel += size
	}
	return m, err
}

// field returns the number that follows name in a file of /proc, or zero.
func field(text, name string) int64 {
	_, rest, _ := strings.Cut(text, name)
	for word := range strings.FieldsSeq(rest) {
		n, _ := strconv.ParseInt(word, 10, 64)
		return n
	}
	return 0
}

// CPU returns the processor time that the daemon has used.
func (d *Daemon) CPU() (time.Duration, error) {
	const schedulerClock = 2 // as in clock_getcpuclockid(3)
	var used unix.Timespec
	if err := unix.ClockGettime(^int32(d.PID())<<3|schedulerClock, &used); err != nil {
		return 0, fmt.Errorf("read the daemon's CPU clock: %w", err)
	}
	return time.Duration(used.Nano()), nil
}

// Metrics returns the text of the daemon's /metrics.
func (d *Daemon) Metrics() (string, error) {
	body, err := d.Stream(context.Background(), "/metrics")
	if err != nil {
		return "", err
	}
	defer body.Close()
	text, err := io.ReadAll(body)
	return string(text), err
}

// Expiries returns how many session timers have come due in the daemon.
func (d *Daemon) Expiries() (float64, error) {
	metrics, err := d.Metrics()
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(metrics, "\nidlewheel_timer_expiries_total ")
	value, _, _ := strings.Cut(rest, "\n")
	return strconv.ParseFloat(value, 64)
}
