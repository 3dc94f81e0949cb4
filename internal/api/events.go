package api

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	eventLines = "application/x-ndjson"
	// maxEventReaders bounds the streams, each of which holds a run of events in memory.
	maxEventReaders = 64
	// stalledAfter is how long a reader may take no bytes before it is dropped.
	stalledAfter = time.Minute
)

// EventQuery selects a part of the event log.
type EventQuery struct {
	After  event.ID     `query:"after" doc:"The id of the last event that the reader has. Zero or none starts with the oldest one retained"`
	Follow bool         `query:"follow" default:"true" doc:"Whether to wait for new events, or to end with the newest"`
	Types  []event.Type `query:"type" maxItems:"32" doc:"The types to send, with commas between. None means all"`
}

// MountEvents serves a log at GET /v1/events.
func MountEvents(s *Server, log event.Log) {
	s.events = log
	readers := make(chan struct{}, maxEventReaders)
	huma.Register(s.api, huma.Operation{
		OperationID: "streamEvents", Method: http.MethodGet, Path: "/v1/events",
		Summary: "Stream the events, in the order of their ids",
		Errors:  []int{http.StatusGone, http.StatusTooManyRequests, http.StatusServiceUnavailable},
		Responses: map[string]*huma.Response{"200": {
			Description: "One JSON object a line. A stream that cannot go on ends with a line of problem details, which has no id.",
			Content:     map[string]*huma.MediaType{eventLines: {Schema: &huma.Schema{Type: huma.TypeString}}},
		}},
	}, func(ctx context.Context, q *EventQuery) (*huma.StreamResponse, error) {
		for _, t := range q.Types {
			if !slices.Contains(event.Types, t) {
				unknown := &huma.ErrorDetail{Location: "query.type", Message: "unknown event type: " + text.Suggest(string(t), event.Types), Value: t}
				return nil, huma.Error422UnprocessableEntity("validation failed", unknown)
			}
		}
		bounds, err := log.Bounds(ctx)
		if err == nil && q.After != 0 {
			err = bounds.Check(q.After)
		}
		if err != nil {
			return nil, eventProblem(err)
		}
		return &huma.StreamResponse{Body: func(hc huma.Context) {
			_, w := humago.Unwrap(hc)
			select {
			case readers <- struct{}{}:
				defer func() { <-readers }()
				streamEvents(ctx, w, log, *q, bounds)
			default:
				writeProblem(w, http.StatusTooManyRequests, fmt.Sprintf("%d event streams are open already: close one", maxEventReaders))
			}
		}}, nil
	})
}

func eventProblem(err error) huma.StatusError {
	gone, ok := errors.AsType[*event.GoneError](err)
	if !ok {
		return huma.Error503ServiceUnavailable("the event log cannot be read now: try again", err)
	}
	return huma.Error410Gone(gone.Error(), &huma.ErrorDetail{Location: "query.after", Message: "the oldest place to resume after", Value: gone.Dropped})
}

// ResumeAfter returns the place to go on from that a refusal with the status 410
// names, and zero for any other error.
func ResumeAfter(err error) event.ID {
	if p, ok := errors.AsType[*Problem](err); ok && p.Status == http.StatusGone && len(p.Errors) > 0 {
		id, _ := p.Errors[0].Value.(float64)
		return event.ID(id)
	}
	return 0
}

func streamEvents(ctx context.Context, w http.ResponseWriter, log event.Log, q EventQuery, bounds event.Bounds) {
	w.Header().Set("Content-Type", eventLines)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Idlewheel-Last-Event", strconv.FormatUint(uint64(bounds.Last), 10))
	control := http.NewResponseController(w)
	send := func(lines []byte) bool {
		// A writer that takes no deadline is not a connection, and cannot stall.
		_ = control.SetWriteDeadline(time.Now().Add(stalledAfter))
		defer control.SetWriteDeadline(time.Time{}) //nolint:errcheck // as above
		_, err := w.Write(lines)
		return err == nil && control.Flush() == nil
	}
	var lines []byte
	fromOldest, at := q.After == 0, max(q.After, bounds.Dropped)
	for send(lines) && (q.Follow || at < bounds.Last) {
		lines = lines[:0]
		entries, err := log.Read(ctx, at)
		if gone, ok := errors.AsType[*event.GoneError](err); ok && fromOldest {
			at = gone.Dropped
			continue
		}
		if err != nil {
			if problem, err := json.Marshal(eventProblem(err)); err == nil && (ctx.Err() == nil || !q.Follow) {
				send(append(problem, '\n'))
			}
			return
		}
		fromOldest = false
		for _, e := range entries {
			at = e.ID
			if len(q.Types) == 0 || slices.ContainsFunc(q.Types, e.Is) {
				lines = append(e.AppendJSON(lines), '\n')
			}
		}
	}
}

// Events yields each event's JSON object, which is valid until the next. A
// reader that is too late gets a *Problem with the status 410.
func (c *Client) Events(ctx context.Context, q EventQuery) iter.Seq2[[]byte, error] {
	path := fmt.Sprintf("/v1/events?after=%d&follow=%t", q.After, q.Follow)
	separator := "&type="
	for _, t := range q.Types {
		path, separator = path+separator+url.QueryEscape(string(t)), ","
	}
	return func(yield func([]byte, error) bool) {
		body, err := c.Stream(ctx, path)
		if err != nil {
			yield(nil, err)
			return
		}
		defer body.Close()
		lines := bufio.NewScanner(body)
		lines.Buffer(nil, 1<<20)
		for lines.Scan() {
			if !bytes.HasPrefix(lines.Bytes(), []byte(`{"id":`)) || !json.Valid(lines.Bytes()) {
				problem := &Problem{huma.ErrorModel{Detail: "the event stream broke off"}}
				_ = json.Unmarshal(lines.Bytes(), problem) // a line that was cut keeps that detail
				yield(nil, problem)
				return
			}
			if !yield(lines.Bytes(), nil) {
				return
			}
		}
		if err := lines.Err(); err != nil {
			yield(nil, fmt.Errorf("read the event stream: %w", err))
		}
	}
}
