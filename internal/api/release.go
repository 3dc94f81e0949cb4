package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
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
func (s *Server) MountReleases(service *release.Service) {
	s.SetReleases(releases{service})
	s.OnStatus(func(_ context.Context, status *Status) error {
		status.Releases = service.Stats()
		for _, f := range service.Faults() {
			status.Notices = append(status.Notices, Notice{Check: f.Check, Severe: f.Severe, Found: f.Found, Remedy: f.Remedy})
		}
		return nil
	})
	type checks struct{ Body ReleaseChecks }
	huma.Register(s.api, huma.Operation{
		OperationID: "checkReleases", Method: http.MethodGet, Path: "/v1/releases/checks",
		Summary: "Ask the core, harmlessly, whether releases can work",
	}, func(ctx context.Context, _ *struct{}) (*checks, error) {
		ctx, cancel := context.WithTimeout(ctx, checkWait)
		defer cancel()
		return &checks{ReleaseChecks{append([]release.Finding{}, service.Check(ctx)...)}}, nil
	})
	type resumed struct{ Body Resumed }
	huma.Register(s.api, huma.Operation{
		OperationID: "resumeReleases", Method: http.MethodPost, Path: "/v1/releases/resume",
		Summary: "Go on with the releases that the breaker or an alarm holds back",
		Errors:  []int{http.StatusConflict},
	}, func(context.Context, *struct{}) (*resumed, error) {
		if service.Stats() == nil {
			return nil, huma.Error409Conflict(release.ErrOff.Error())
		}
		return &resumed{Resumed{service.Resume()}}, nil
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

// releases implements Releases.
type releases struct{ service *release.Service }

func (r releases) Unable() error {
	if r.service.Stats() == nil {
		return release.ErrOff
	}
	return nil
}

func (r releases) ReleaseNow(ctx context.Context, ref session.Ref) (ReleaseResult, error) {
	waiting, cancel := context.WithTimeout(ctx, releaseWait)
	defer cancel()
	story, err := r.service.ReleaseNow(waiting, ref)
	switch {
	case ctx.Err() != nil || !errors.Is(err, context.DeadlineExceeded):
		return ReleaseResult{Outcome: string(story.Outcome), Reason: story.Reason}, err
	case story.Begun:
		return ReleaseResult{Outcome: "pending", Reason: story.Reason}, nil
	}
	return ReleaseResult{Outcome: string(release.Cancelled), Reason: fmt.Sprintf("it could not begin within %v: %s", releaseWait, story.Reason)}, nil
}

var causeWords = map[sbi.Cause]string{
	sbi.CauseSliceInactivity:    "for inactivity",
	sbi.CauseSliceNotAvailable:  "for its slice's closing",
	sbi.CauseSliceNotAuthorized: "for its slice's revocation",
	sbi.CauseUnspecified:        "on an operator's order",
}

var outcomeWords = map[release.Outcome]string{
	release.Completed: "was completed",
	release.Failed:    "was given up",
	release.Refused:   "was not begun",
	release.Cancelled: "was called off",
	release.Rehearsed: "would have begun",
}

func (r releases) Story(_ context.Context, ref session.Ref) (sentences []string) {
	const clock = "15:04:05 UTC"
	say := func(format string, args ...any) { sentences = append(sentences, fmt.Sprintf(format, args...)) }
	story, ok := r.service.Story(ref)
	if !ok {
		if stats := r.service.Stats(); stats != nil {
			say("No release through %s is due.", stats.Core)
		}
		return sentences
	}
	for _, call := range story.Calls {
		say("At %s, step %s sent %s, and got: %s.", call.Time.UTC().Format(clock), call.Step, call.Request, call.Answer)
	}
	var state string
	switch story.Stage {
	case release.Over:
		state = outcomeWords[story.Outcome] + " at " + story.Ended.UTC().Format(clock)
	case release.UnderWay:
		state = "is at step " + string(story.Step)
	default:
		state = "is " + string(story.Stage)
	}
	say("Its release %s %s.", causeWords[story.Cause], strings.TrimSuffix(state+": "+story.Reason, ": "))
	if len(story.HeldBy) > 0 {
		say("These may still hold it: %s.", strings.ToUpper(strings.Trim(fmt.Sprint(story.HeldBy), "[]")))
	}
	if !story.Next.IsZero() {
		say("It goes on at %s, in %v.", story.Next.UTC().Format(clock), time.Until(story.Next).Round(100*time.Millisecond))
	}
	return sentences
}
