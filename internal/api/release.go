package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// releaseWait is how long an operator's order waits for its outcome.
	releaseWait = 20 * time.Second
	checkWait   = 8 * time.Second
)

// ReleaseChecks is what a look at the core has found.
type ReleaseChecks struct {
	Findings []release.Finding `json:"findings"`
}

// Resumed is the answer to an order to go on releasing.
type Resumed struct {
	Hold *release.Hold `json:"hold,omitempty" doc:"The hold that has ended; absent if there was none"`
}

// MountReleases serves the routes about releases as a whole, and adds them to the status.
func (s *Server) MountReleases(releases *release.Service) {
	s.releases = releases
	s.OnStatus(func(_ context.Context, status *Status) error {
		status.Releases = releases.Stats()
		for _, f := range releases.Faults() {
			status.Notices = append(status.Notices, Notice{Check: f.Check, Severe: f.Severe, Found: f.Found, Remedy: f.Remedy})
		}
		return nil
	})
	huma.Register(s.api, huma.Operation{
		OperationID: "checkReleases", Method: http.MethodGet, Path: "/v1/releases/checks",
		Summary: "Ask the core, harmlessly, whether releases can work",
	}, func(ctx context.Context, _ *struct{}) (*reply[ReleaseChecks], error) {
		ctx, cancel := context.WithTimeout(ctx, checkWait)
		defer cancel()
		return &reply[ReleaseChecks]{ReleaseChecks{append([]release.Finding{}, releases.Check(ctx)...)}}, nil
	})
	huma.Register(s.api, huma.Operation{
		OperationID: "resumeReleases", Method: http.MethodPost, Path: "/v1/releases/resume",
		Summary: "Go on with the releases that the breaker or an alarm holds back",
		Errors:  []int{http.StatusConflict},
	}, func(context.Context, *struct{}) (*reply[Resumed], error) {
		if !s.releasing() {
			return nil, huma.Error409Conflict(release.ErrOff.Error())
		}
		return &reply[Resumed]{Resumed{releases.Resume()}}, nil
	})
}

// CheckReleases has the instance ask its core whether releases can work.
func (c *Client) CheckReleases(ctx context.Context) ([]release.Finding, error) {
	var checks ReleaseChecks
	err := c.Do(ctx, http.MethodGet, "/v1/releases/checks", nil, &checks)
	return checks.Findings, err
}

// ResumeReleases ends a hold and returns it, or nil if there was none.
func (c *Client) ResumeReleases(ctx context.Context) (*release.Hold, error) {
	var resumed Resumed
	err := c.Do(ctx, http.MethodPost, "/v1/releases/resume", nil, &resumed)
	return resumed.Hold, err
}

func (s *Server) releasing() bool { return s.releases != nil && s.releases.Stats() != nil }

// releaseNow releases a session, busy or not, and waits some seconds for the outcome.
func (s *Server) releaseNow(ctx context.Context, ref session.Ref) (ReleaseResult, error) {
	waiting, cancel := context.WithTimeout(ctx, releaseWait)
	defer cancel()
	story, err := s.releases.ReleaseNow(waiting, ref)
	switch {
	case ctx.Err() != nil || !errors.Is(err, context.DeadlineExceeded):
		return ReleaseResult{Outcome: string(story.Outcome), Reason: story.Reason}, err
	case story.Begun:
		return ReleaseResult{Outcome: "pending", Reason: story.Reason}, nil
	}
	return ReleaseResult{Outcome: string(release.Cancelled), Reason: fmt.Sprintf("it could not begin within %v: %s", releaseWait, story.Reason)}, nil
}
