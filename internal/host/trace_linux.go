package host

import (
	"errors"
	"maps"
	"slices"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// tracer is the Tracer of the kernel's tracing programs.
type tracer struct{ *bpf.Tracer }

func newTracer(probe *bpf.Probe, _ string) Tracer { return tracer{probe.Tracer()} }

func (t tracer) Keep(programs map[int]uint32) map[int]Trace {
	began := bpf.Now()
	// A trace that cannot be ended only holds memory, and the next call tries again.
	_ = t.Retain(slices.Collect(maps.Values(programs))...)
	traces := map[int]Trace{}
	for ifindex, id := range programs {
		switch since, err := t.Tracer.Keep(id); {
		case errors.Is(err, bpf.ErrAFXDP):
			traces[ifindex] = Trace{Blind: session.AFXDP, Err: err}
		case err != nil:
			traces[ifindex] = Trace{Blind: session.XDPUntraced, Err: err}
		default:
			traces[ifindex] = Trace{Intact: since < began}
		}
	}
	return traces
}
