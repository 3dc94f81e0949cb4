package host

import (
	"errors"
	"maps"
	"slices"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// A trace says how far one interface's XDP program is seen.
type trace struct {
	// blind is Watched, XDPUntraced or AFXDP, and err then says why.
	blind session.Reason
	err   error
	// intact is set if the tracing was in place already, by this process or an earlier one.
	intact bool
}

// keepTraces traces XDP programs, which are given as BPF program ids by the index
// of their interface, and lets go of all others.
func keepTraces(tracer *bpf.Tracer, programs map[int]uint32) map[int]trace {
	began := bpf.Now()
	// A trace that cannot be ended only holds memory, and the next call tries again.
	_ = tracer.Retain(slices.Collect(maps.Values(programs))...)
	traces := map[int]trace{}
	for ifindex, id := range programs {
		switch since, err := tracer.Keep(id); {
		case errors.Is(err, bpf.ErrAFXDP):
			traces[ifindex] = trace{blind: session.AFXDP, err: err}
		case err != nil:
			traces[ifindex] = trace{blind: session.XDPUntraced, err: err}
		default:
			traces[ifindex] = trace{intact: since < began}
		}
	}
	return traces
}
