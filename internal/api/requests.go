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

// vet prepares a request to the slice timers, by the methods that it has.
func vet[In any](ctx context.Context, s *Server, in *In) error {
	if request, ok := any(in).(interface{ sessions() []*slice.Session }); ok {
		for _, session := range request.sessions() {
			if err := s.uris.check(session); err != nil {
				return err
			}
		}
	}
	if request, ok := any(in).(interface{ subscribers() []*sbi.SUPI }); ok {
		return respell(ctx, s.timers, request.subscribers()...)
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

func (r *syncRequest) sessions() (all []*slice.Session) {
	for _, ue := range r.Body.UEs {
		for i := range ue.Sessions {
			all = append(all, &ue.Sessions[i].Session)
		}
	}
	return all
}

type putSessionRequest struct {
	SessionPath
	Body slice.Session
}

func (r *putSessionRequest) sessions() []*slice.Session { return []*slice.Session{&r.Body} }
