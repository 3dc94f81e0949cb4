package api

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/danielgtaylor/huma/v2"
	"golang.org/x/sync/errgroup"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/session"
)

// ReleaseResult is how far a release on an operator's order has come.
type ReleaseResult struct {
	Outcome string `json:"outcome" enum:"completed,failed,refused,cancelled,dry-run,pending" doc:"A pending release goes on, and ends in an event"`
	Reason  string `json:"reason,omitempty"`
}

// WhoPath names a subscriber or a session in a route.
type WhoPath struct {
	Who string `path:"who" maxLength:"256" example:"imsi-999700000000007" doc:"A SUPI, a bare IMSI, a UE's address, a SEID such as 0x3e9, or a session's handle"`
}

// Explanation tells of a subscriber's sessions, present and past.
type Explanation struct {
	Sessions []ExplainedSession `json:"sessions"`
	History  []PastEvent        `json:"history" doc:"The latest events that name the subscriber, the oldest first"`
	// HistoryNote is set where the history may be incomplete.
	HistoryNote string `json:"historyNote,omitempty"`
}

// PastEvent is an event, as GET /v1/events gives it.
type PastEvent struct{ event.Event }

// Schema leaves the fields open, since later releases add some.
func (PastEvent) Schema(huma.Registry) *huma.Schema {
	return &huma.Schema{Type: huma.TypeObject, AdditionalProperties: true}
}

// ReleasedSession is a session that an operator has asked to release.
type ReleasedSession struct {
	N4Session
	ReleaseResult
}

// ReleasedSessions is the answer to an order to release.
type ReleasedSessions struct {
	Sessions []ReleasedSession `json:"sessions"`
}

// ForgottenSessions is the answer to an order to forget.
type ForgottenSessions struct {
	Sessions []N4Session `json:"sessions"`
}

// mostAtOnce bounds the sessions that one request explains, releases or forgets.
const mostAtOnce = 64

type subscriberRoutes struct {
	server *Server
	keeper session.Keeper
}

// MountSubscriber serves the routes that explain, release and forget one subscriber's sessions.
func (s *Server) MountSubscriber(keeper session.Keeper) {
	routes := subscriberRoutes{s, keeper}
	huma.Register(s.api, huma.Operation{
		OperationID: "explainSessions", Method: http.MethodGet, Path: "/v1/sessions/{who}",
		Summary: "Explain a subscriber's sessions, and how earlier ones ended",
		Errors:  []int{http.StatusNotFound, http.StatusServiceUnavailable},
	}, routes.explain)
	huma.Register(s.api, huma.Operation{
		OperationID: "releaseSessions", Method: http.MethodPost, Path: "/v1/sessions/{who}/release",
		Summary: "Release a subscriber's sessions now, busy or not, through the configured core",
		Errors:  []int{http.StatusNotFound, http.StatusConflict, http.StatusServiceUnavailable},
	}, routes.release)
	huma.Register(s.api, huma.Operation{
		OperationID: "forgetSessions", Method: http.MethodPost, Path: "/v1/sessions/{who}/forget",
		Summary: "Drop idlewheel's record of a subscriber's sessions, and tell the core nothing",
		Errors:  []int{http.StatusNotFound, http.StatusConflict, http.StatusServiceUnavailable},
	}, routes.forget)
}

// NobodyMatches begins the refusal of a name that fits no session.
const NobodyMatches = "no session matches"

func nobodyMatches(who string) error {
	return huma.Error404NotFound(fmt.Sprintf(NobodyMatches+" %q: idlewheel knows only those established since its first start, "+
		"and by a SUPI only where N4 or the core gives one", who))
}

func (r subscriberRoutes) find(ctx context.Context, path *WhoPath) (session.Who, []session.Info, error) {
	who, err := session.ParseWho(path.Who)
	if err != nil {
		return who, nil, huma.Error422UnprocessableEntity(err.Error())
	}
	found, err := who.Find(ctx, r.keeper)
	if err != nil {
		return who, nil, sessionsUnavailable(err)
	}
	return who, found, nil
}

// findToAct refuses an address or a SEID that sessions of several subscribers share.
func (r subscriberRoutes) findToAct(ctx context.Context, path *WhoPath) ([]session.Info, error) {
	_, found, err := r.find(ctx, path)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, nobodyMatches(path.Who)
	}
	stranger := func(s session.Info) bool { return s.SUPI == "" || s.SUPI != found[0].SUPI }
	if len(found) > mostAtOnce || len(found) > 1 && slices.ContainsFunc(found, stranger) {
		var handles []string
		for _, s := range found[:min(len(found), 4)] {
			handles = append(handles, string(session.HandleOf(r.keeper.Epoch(), s.Ref)))
		}
		return nil, huma.Error409Conflict(fmt.Sprintf("%d sessions match %q, and they may be different subscribers': name one by its handle, such as %s",
			len(found), path.Who, strings.Join(handles, " or ")))
	}
	return found, nil
}

func (r subscriberRoutes) explain(ctx context.Context, path *WhoPath) (*reply[Explanation], error) {
	who, found, err := r.find(ctx, path)
	if err != nil {
		return nil, err
	}
	body := Explanation{Sessions: []ExplainedSession{}}
	for _, info := range found[:min(len(found), mostAtOnce)] {
		e, err := r.keeper.Explain(ctx, info.Ref)
		if err != nil {
			return nil, sessionsUnavailable(err)
		}
		if e.Exists {
			body.Sessions = append(body.Sessions, r.server.explained(r.keeper.Epoch(), &e))
		}
	}
	if who.Handle != "" && len(found) == 1 {
		who = session.Who{SEID: found[0].UPSEID}
	}
	body.History, body.HistoryNote = history(ctx, r.server.events, who, len(body.Sessions) > 0)
	if len(body.Sessions) == 0 && len(body.History) == 0 {
		return nil, nobodyMatches(path.Who)
	}
	return &reply[Explanation]{body}, nil
}

func (r subscriberRoutes) release(ctx context.Context, path *WhoPath) (*reply[ReleasedSessions], error) {
	found, err := r.findToAct(ctx, path)
	if err != nil {
		return nil, err
	}
	if !r.server.releasing() {
		return nil, huma.Error409Conflict(release.ErrOff.Error())
	}
	results := make([]ReleasedSession, len(found))
	var group errgroup.Group
	for i, info := range found {
		group.Go(func() error {
			result, err := r.server.releaseNow(ctx, info.Ref)
			results[i] = ReleasedSession{n4Session(r.keeper.Epoch(), info), result}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, huma.Error503ServiceUnavailable("a release may or may not have begun: see `idlewheel explain`", err)
	}
	return &reply[ReleasedSessions]{ReleasedSessions{results}}, nil
}

func (r subscriberRoutes) forget(ctx context.Context, path *WhoPath) (*reply[ForgottenSessions], error) {
	found, err := r.findToAct(ctx, path)
	if err != nil {
		return nil, err
	}
	body := ForgottenSessions{Sessions: []N4Session{}}
	for _, info := range found {
		existed, err := r.keeper.Forget(ctx, info.Ref)
		if err != nil {
			return nil, sessionsUnavailable(err)
		}
		if existed {
			body.Sessions = append(body.Sessions, n4Session(r.keeper.Epoch(), info))
		}
	}
	return &reply[ForgottenSessions]{body}, nil
}

func whoPath(who string) string { return "/v1/sessions/" + url.PathEscape(who) }

// Explain tells of the sessions that who names.
func (c *Client) Explain(ctx context.Context, who string) (e Explanation, err error) {
	err = c.Do(ctx, http.MethodGet, whoPath(who), nil, &e)
	return e, err
}

// Release releases the sessions that who names.
func (c *Client) Release(ctx context.Context, who string) ([]ReleasedSession, error) {
	var body ReleasedSessions
	err := c.Do(ctx, http.MethodPost, whoPath(who)+"/release", nil, &body)
	return body.Sessions, err
}

// Forget drops the record of the sessions that who names.
func (c *Client) Forget(ctx context.Context, who string) ([]N4Session, error) {
	var body ForgottenSessions
	err := c.Do(ctx, http.MethodPost, whoPath(who)+"/forget", nil, &body)
	return body.Sessions, err
}
