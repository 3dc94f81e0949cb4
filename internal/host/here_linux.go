package host

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// here watches a UPF in the process's own network namespace: with hooks on its
// interfaces, and if asked to, by tracing their XDP programs.
type here struct {
	*site
	keeper   *keeper
	tracer   *bpf.Tracer    // nil unless tracing
	programs map[int]uint32 // those that the tracer was last given
	traces   map[int]trace
	retry    time.Duration // when those that failed are next tried
	failures []Notice
}

func openHere(w *Watcher) (_ way, err error) {
	h := &here{keeper: w.keeper}
	h.site, err = openSite(w, h, nil)
	if err != nil {
		return nil, err
	}
	if w.config.TraceXDP {
		h.tracer = w.config.Probe.Tracer()
	}
	return h, nil
}

func (h *here) close() error {
	err := h.site.close()
	if h.tracer != nil {
		err = errors.Join(err, h.tracer.Close())
	}
	return err
}

func (h *here) stirred() bool { return h.keeper.stirred() || h.tracingIsDue() }

func (h *here) tracingIsDue() bool { return len(h.failures) > 0 && bpf.Now() >= h.retry }

func (h *here) cover(interfaces []Interface, gap func(ifindex int, in part)) error {
	if err := h.keeper.keep(interfaces, func(ifindex int) { gap(ifindex, inHooks) }); err != nil {
		return err
	}
	programs := map[int]uint32{}
	for n := range interfaces {
		if i := &interfaces[n]; i.Hides() {
			i.hides, programs[i.Index] = session.XDP, i.program
		}
	}
	if h.tracer != nil {
		h.trace(interfaces, programs, gap)
	}
	return nil
}

func (h *here) trace(interfaces []Interface, programs map[int]uint32, gap func(ifindex int, in part)) {
	if h.programs == nil || !maps.Equal(programs, h.programs) || h.tracingIsDue() {
		h.programs, h.traces, h.retry = programs, keepTraces(h.tracer, programs), bpf.Now()+retryPeriod
		for ifindex, t := range h.traces {
			// An earlier process may have begun the trace, and died before it noted the gap.
			if !t.intact || h.w.record.Site.Traced[ifindex] != programs[ifindex] {
				gap(ifindex, inXDP)
			}
		}
		h.w.record.Site.Traced = programs
	}
	h.failures = nil
	for n := range interfaces {
		i := &interfaces[n]
		if t, ok := h.traces[i.Index]; ok {
			i.hides, i.forwards = t.blind, t.blind == session.Watched
			if t.err != nil {
				h.failures = append(h.failures, Notice{Check: "xdp", Found: "the XDP program on " + i.Name + ": " + t.err.Error(), Remedy: t.blind.Remedy()})
			}
		}
	}
}

func (h *here) notices() []Notice { return slices.Concat(h.keeper.notices(), h.failures) }
