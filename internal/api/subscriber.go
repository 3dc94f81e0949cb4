package api

import (
	"context"
	"errors"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

// respell gives each SUPI its canonical spelling, so that a bare IMSI names the
// UE that N4 knows. One that a UE is stored under stays, as releases that took
// it literally may have left it.
func respell(ctx context.Context, timers engine.Slices, supis ...*sbi.SUPI) error {
	for _, supi := range supis {
		canonical := supi.Canonical()
		if canonical == *supi {
			continue
		}
		_, err := timers.UE(ctx, *supi)
		if refusal, ok := errors.AsType[*slice.Error](err); ok && refusal.Kind == slice.NotFound {
			*supi = canonical
		} else if err != nil {
			return err
		}
	}
	return nil
}

// subscribers returns the SUPIs in a request to the slice timers.
func subscribers[In any](in *In) []*sbi.SUPI {
	if request, ok := any(in).(interface{ subscribers() []*sbi.SUPI }); ok {
		return request.subscribers()
	}
	return nil
}

func (p *UEPath) subscribers() []*sbi.SUPI { return []*sbi.SUPI{&p.SUPI} }

type revokeRequest struct{ Body SliceAuthRevocNotification }

func (r *revokeRequest) subscribers() []*sbi.SUPI { return []*sbi.SUPI{&r.Body.SUPI} }

type syncRequest struct{ Body slice.Batch }

func (r *syncRequest) subscribers() (supis []*sbi.SUPI) {
	for i := range r.Body.UEs {
		supis = append(supis, &r.Body.UEs[i].SUPI)
	}
	for i := range r.Body.Delete {
		supis = append(supis, &r.Body.Delete[i])
	}
	return supis
}
