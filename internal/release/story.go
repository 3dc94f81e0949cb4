package release

import (
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	maxCalls   = 16   // in one story
	maxStories = 4096 // of releases that have ended
)

// Stage is how far a release has come.
type Stage string

// The stages.
const (
	Waiting  Stage = "waiting"
	Held     Stage = "held"
	UnderWay Stage = "under-way"
	Over     Stage = "over"
)

// Story is what is known of one session's release since the daemon started.
type Story struct {
	Stage Stage
	Cause sbi.Cause
	// Begun says that it can no longer be called off.
	Begun bool
	// Outcome is set once the Stage is Over.
	Outcome Outcome
	Step    Step
	Reason  string // why it waits, is held, or was not completed
	// Next is when it goes on, at the earliest.
	Next   time.Time
	Ended  time.Time
	HeldBy []event.Party // who may still hold the session
	Calls  []Call        // the latest calls to the core
}

// Call is one request to the core. Both texts are safe to print.
type Call struct {
	Time    time.Time
	Step    Step
	Request string
	Answer  string
}

func newCall(step Step, request string, resp *nf.Response, err error) Call {
	call := Call{Time: time.Now(), Step: step, Request: printable(request)}
	if err != nil {
		call.Answer = printable(err.Error())
	} else {
		call.Answer = resp.String()
	}
	return call
}

// printable keeps a peer's words from driving a terminal, or filling the log.
func printable(words string) string {
	const most = 400
	plain := []byte(words[:min(len(words), most)])
	for i, b := range plain {
		if b < ' ' || b > '~' {
			plain[i] = '?'
		}
	}
	return string(plain)
}

// archive keeps the stories of the latest releases that have ended.
type archive struct {
	stories map[session.Ref]Story
	order   []session.Ref
}

func (a *archive) add(ref session.Ref, story Story) {
	if _, known := a.stories[ref]; !known {
		a.order = append(a.order, ref)
	}
	a.stories[ref] = story
	if len(a.order) > maxStories {
		delete(a.stories, a.order[0])
		a.order = a.order[1:]
	}
}

// Story returns a session's release story, and false if it has none: no
// release of it has been due, or thousands of others have ended since.
func (s *Service) Story(ref session.Ref) (Story, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.tasks[ref]; t != nil {
		return t.story(), true
	}
	story, ok := s.archive.stories[ref]
	return story, ok
}

// story is called with Service.mu held.
func (t *task) story() Story {
	story := Story{Stage: t.stage, Cause: t.cause(), Reason: t.reason}
	if t.next.After(time.Now()) {
		story.Next = t.next
	}
	if t.progress != nil {
		story.Begun = t.progress.begun
		story.Cause, story.Step, story.Calls = t.progress.cause, t.progress.step, slices.Clone(t.progress.calls)
	}
	return story
}
