package api

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"net/http"
	"net/url"
	"reflect"
	"slices"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

// SlicePage is one page of a listing.
type SlicePage struct {
	Slices []slice.Status `json:"slices"`
	Next   string         `json:"next,omitempty" doc:"The cursor of the next page; absent on the last"`
}

// SliceProblem is a refusal by the slice timers.
type SliceProblem struct {
	huma.ErrorModel
	Cause        string       `json:"cause,omitempty" example:"SNSSAI_DENIED"`
	AllowedNSSAI []sbi.SNSSAI `json:"allowedNssai,omitzero" doc:"What the UE may use on the session's accesses."`
}

var refusalStatus = map[slice.ErrorKind]int{
	slice.Invalid:     http.StatusUnprocessableEntity,
	slice.NotFound:    http.StatusNotFound,
	slice.NotAllowed:  http.StatusForbidden,
	slice.NoSpace:     http.StatusInsufficientStorage,
	slice.Unavailable: http.StatusServiceUnavailable,
}

func sliceProblem(err error) error {
	refusal, ok := errors.AsType[*slice.Error](err)
	if !ok {
		return huma.Error503ServiceUnavailable("the slice timers did not answer, and a write may or may not have been made: repeat it", err)
	}
	status := refusalStatus[refusal.Kind]
	p := &SliceProblem{ErrorModel: huma.ErrorModel{Title: http.StatusText(status), Status: status, Detail: refusal.Detail}}
	if refusal.Kind == slice.NotAllowed {
		p.Cause, p.AllowedNSSAI = "SNSSAI_DENIED", append([]sbi.SNSSAI{}, refusal.AllowedNSSAI...)
	}
	return p
}

// answer registers a route of the slice timers that answers with a body.
func answer[In, Out any](s *Server, op huma.Operation, handle func(context.Context, *In) (Out, error)) {
	huma.Register(s.api, op, func(ctx context.Context, in *In) (*reply[Out], error) {
		if err := vet(ctx, s, in); err != nil {
			return nil, sliceProblem(err)
		}
		out, err := handle(ctx, in)
		if err != nil {
			return nil, sliceProblem(err)
		}
		return &reply[Out]{out}, nil
	})
}

// acknowledge registers one that answers 204.
func acknowledge[In any](s *Server, op huma.Operation, handle func(context.Context, *In) error) {
	huma.Register(s.api, op, func(ctx context.Context, in *In) (*struct{}, error) {
		if err := vet(ctx, s, in); err != nil {
			return nil, sliceProblem(err)
		}
		if err := handle(ctx, in); err != nil {
			return nil, sliceProblem(err)
		}
		return nil, nil
	})
}

// operation describes a route whose body, if it has one, is about one thing.
func operation(id, method, path, summary string) huma.Operation {
	return huma.Operation{OperationID: id, Method: method, Path: path, Summary: summary, MaxBodyBytes: 64 << 10}
}

// sliceParam is an S-NSSAI in a path or a query.
type sliceParam struct{ id sbi.SNSSAI }

func (p *sliceParam) UnmarshalText(text []byte) (err error) {
	p.id, err = sbi.ParseSNSSAI(string(text))
	return err
}

// MountSlices serves the routes of slices, UEs and revocations, and their part
// of /v1/status.
func (s *Server) MountSlices(timers engine.Slices) {
	s.timers = timers
	s.OnStatus(func(ctx context.Context, status *Status) error {
		stats, err := timers.Stats(ctx)
		status.Slices = &stats
		if status.Host != nil {
			status.Host.SwappedSD = cmp.Or(status.Host.SwappedSD, stats.SwappedSD)
		}
		return err
	})
	s.mountUEs(timers)
	s.mountRevocations(timers)

	const path = "/v1/slices/{snssai}"
	answer(s, operation("putSlice", http.MethodPut, path, "Replace what one source says of a slice"),
		func(ctx context.Context, r *struct {
			SNSSAI sliceParam `path:"snssai"`
			Body   slice.Settings
		}) (slice.Status, error) {
			return timers.PutSlice(ctx, r.SNSSAI.id, r.Body)
		})
	acknowledge(s, operation("deleteSlice", http.MethodDelete, path, "Forget what was put for a slice"),
		func(ctx context.Context, r *struct {
			SNSSAI sliceParam   `path:"snssai"`
			Source slice.Source `query:"source" enum:"LOCAL,PCF,UDM" doc:"Only this source's settings"`
		}) error {
			return timers.DeleteSlice(ctx, r.SNSSAI.id, r.Source)
		})
	answer(s, operation("getSlice", http.MethodGet, path, "Read a slice"),
		func(ctx context.Context, r *struct {
			SNSSAI sliceParam `path:"snssai"`
		}) (slice.Status, error) {
			all, err := timers.Slices(ctx)
			if err != nil {
				return slice.Status{}, err
			}
			if i, found := findSlice(all, r.SNSSAI.id); found {
				return all[i], nil
			}
			return slice.Status{}, slice.Errorf(slice.NotFound, "slice %s has no settings: PUT gives it some", r.SNSSAI.id)
		})
	answer(s, operation("listSlices", http.MethodGet, "/v1/slices", "List the slices that have settings"),
		func(ctx context.Context, r *struct {
			Cursor sliceParam `query:"cursor" doc:"The previous page's next"`
			Limit  int        `query:"limit" minimum:"1" maximum:"1000" default:"1000"`
		}) (SlicePage, error) {
			all, err := timers.Slices(ctx)
			from, _ := findSlice(all, r.Cursor.id)
			page := SlicePage{Slices: all[from:]}
			if len(page.Slices) > r.Limit {
				page.Slices, page.Next = page.Slices[:r.Limit], page.Slices[r.Limit].SNSSAI.String()
			}
			return page, err
		})
	s.allowStatusAsSettings()
}

// allowStatusAsSettings lets a client put back what it has read. The fields that
// only a status has are ignored.
func (s *Server) allowStatusAsSettings() {
	schemas := s.api.OpenAPI().Components.Schemas
	settings := schemas.Schema(reflect.TypeFor[slice.Settings](), false, "")
	for name := range schemas.Schema(reflect.TypeFor[slice.Status](), false, "").Properties {
		if settings.Properties[name] == nil {
			settings.Properties[name] = &huma.Schema{ReadOnly: true, Description: "Ignored: only a status has it."}
		}
	}
	settings.PrecomputeMessages()
}

func findSlice(all []slice.Status, id sbi.SNSSAI) (int, bool) {
	return slices.BinarySearchFunc(all, id, func(s slice.Status, id sbi.SNSSAI) int { return slice.Compare(s.SNSSAI, id) })
}

// Slices yields the slices that have settings. An error ends the sequence.
func (c *Client) Slices(ctx context.Context) iter.Seq2[slice.Status, error] {
	return func(yield func(slice.Status, error) bool) {
		for path := "/v1/slices"; path != ""; {
			var page SlicePage
			if err := c.Do(ctx, http.MethodGet, path, nil, &page); err != nil {
				yield(slice.Status{}, err)
				return
			}
			for _, s := range page.Slices {
				if !yield(s, nil) {
					return
				}
			}
			path = ""
			if page.Next != "" {
				path = "/v1/slices?cursor=" + url.QueryEscape(page.Next)
			}
		}
	}
}
