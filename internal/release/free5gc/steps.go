package free5gc

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
)

// The steps, in the only order that works. A UE that is told first makes the SMF
// drop its context without a word to the UPF, and an AMF that has dropped the
// session cannot tell the UE.
const (
	stepProve          release.Step = "prove"
	stepReleaseContext release.Step = "release-context"
	stepTellUE         release.Step = "tell-ue"
	stepTellAMF        release.Step = "tell-amf"
)

const (
	// releaseTimeout covers the 9 s for which the SMF waits for a silent UPF.
	releaseTimeout = 15 * time.Second
	// settleTime is how long a release in doubt may take to show at the SMF. It is
	// not sent again meanwhile: a second N4 deletion could hit the SEID's next owner.
	settleTime = time.Minute
	// patience is how long a UE's paging, registration or handover is waited for.
	// The AMF's own retries of each take 30 s.
	patience = 40 * time.Second
	poll     = 500 * time.Millisecond
)

// state is what a job remembers. It is stored.
type state struct {
	Ref contextRef `json:"ref"`
	SMF nf.Peer    `json:"smf"`
	AMF nf.Peer    `json:"amf"`
	// TellGNB says that the gNB may have resources for the session.
	TellGNB bool `json:"tellGnb,omitempty"`
	// Waiting is since when the UE has been in another procedure.
	Waiting time.Time `json:"waiting,omitzero"`
	// Untold is why the UE could not be told, and Undeleted why the UPF may keep the session.
	Untold    string `json:"untold,omitempty"`
	Undeleted string `json:"undeleted,omitempty"`
}

// Step runs one step.
func (a *adapter) Step(ctx context.Context, job *release.Job) release.Result {
	return release.WithState(job, func(st *state) release.Result {
		switch job.Step {
		case stepProve:
			return a.prove(ctx, job, st)
		case stepReleaseContext:
			return a.releaseContext(ctx, job, st)
		case stepTellUE:
			return a.atAMF(ctx, job, st, a.tellUE)
		case stepTellAMF:
			return a.atAMF(ctx, job, st, a.tellAMF)
		}
		return release.Fail("free5GC has no step %q", job.Step)
	})
}

// releaseContext has the SMF delete the session at the UPF, and drop its context.
func (a *adapter) releaseContext(ctx context.Context, job *release.Job, st *state) release.Result {
	job.HeldBy = event.Everyone()
	c, err := a.readContext(ctx, st.SMF, st.Ref)
	gone, sent := errors.Is(err, errNotFound), !job.Begun.IsZero()
	switch {
	case gone && sent:
		return a.released(ctx, job, st, false)
	case gone:
		return unproved(job, a.orphan(ctx, &job.Session))
	case err != nil:
		return release.Retry(err)
	case sent:
		return awaitRelease(ctx, job)
	case c.Address != job.Session.UEAddress:
		return release.Refuse("its context has another address")
	}
	st.TellGNB = c.Active
	resp, err := a.client.Do(ctx, nf.Request{
		To: st.SMF, Path: "/nsmf-pdusession/v1/sm-contexts/" + string(st.Ref) + "/release",
		Body: nf.JSON("{}"), Timeout: releaseTimeout, Before: job.Begin,
	})
	switch {
	case errors.Is(err, nf.ErrInDoubt), err == nil && resp.Status >= http.StatusInternalServerError:
		// After a failure on N4 the SMF answers 500, and drops its context all the same.
		return release.Next(stepReleaseContext)
	case err != nil && job.Begun.IsZero():
		return release.Retry(err)
	case err != nil:
		return release.Afresh("%v", err).After(doubtWait)
	case resp.Status == http.StatusNoContent:
		return a.released(ctx, job, st, true)
	case resp.Status == http.StatusNotFound:
		return release.Afresh("something else has released its context").After(poll)
	}
	// Even 200 is a failure: it is the answer to a body that was not understood.
	return release.Afresh("%v", resp.Unexpected(st.SMF)).After(settleTime)
}

// awaitRelease is the result for a release that may have been sent, while its context is still there.
func awaitRelease(ctx context.Context, job *release.Job) release.Result {
	if time.Since(job.Begun) < settleTime {
		return release.Next(stepReleaseContext).After(poll)
	}
	standing, err := job.Look(ctx)
	switch {
	case standing.Exists, errors.Is(err, release.ErrForgotten):
		return release.Afresh("the release did not reach the SMF")
	case err != nil:
		return release.Retry(err)
	}
	return release.Retry(errors.New("the SMF has deleted the session at the UPF, but keeps its context"))
}

// released goes on once the SMF has no context. If the SMF has said that its
// deletion on N4 succeeded, that must have been this session's.
func (a *adapter) released(ctx context.Context, job *release.Job, st *state, deleted bool) release.Result {
	if standing, _ := job.Look(ctx); standing.Exists { // after a reboot the UPF has nothing either
		st.Undeleted = "the SMF dropped its context, but N4 showed no deletion"
		if deleted && !standing.MissedN4 && !standing.Changing {
			a.env.Alarm(fmt.Sprintf("the SMF released the context %s of %s, but the session %s that was taken for it lives on: "+
				"check that the NRF and release.smfs belong to this UPF's core", st.Ref, job.Session.SUPI, job.Session.UPSEID))
		}
	}
	job.Peer = st.AMF.Root
	job.HeldBy = st.holders(event.UE, event.GNB, event.AMF)
	return release.Next(stepTellUE)
}

// holders adds to parties those that were left out before.
func (st *state) holders(parties ...event.Party) []event.Party {
	if st.Untold != "" && !slices.Contains(parties, event.UE) {
		parties = append([]event.Party{event.UE, event.GNB}, parties...)
	}
	if st.Undeleted != "" {
		parties = append(parties, event.UPF)
	}
	return parties
}

// patient reports whether the UE's other procedure is still to be waited for.
func (st *state) patient() bool {
	if st.Waiting.IsZero() {
		st.Waiting = time.Now()
	}
	return time.Since(st.Waiting) < patience
}

// atAMF runs a step that names the session by its id, which a UE uses again.
// So it does that only just after the AMF has shown the old ref under that id.
func (a *adapter) atAMF(ctx context.Context, job *release.Job, st *state, step amfStep) release.Result {
	accesses, err := a.readUE(ctx, st.AMF, job.Session.SUPI)
	if len(accesses) == 0 {
		// The UE may have moved to another AMF.
		amfs, _ := a.amfs.Peers(ctx)
		others := slices.DeleteFunc(slices.Clone(amfs), func(amf nf.Peer) bool { return amf == st.AMF })
		if holders, _ := a.holders(ctx, others, &job.Session); holders[st.Ref].Root != "" {
			st.AMF = holders[st.Ref]
			job.Peer = st.AMF.Root
			return release.Next(job.Step)
		}
	}
	id := strconv.Itoa(int(job.PDUSessionID))
	for _, ue := range accesses {
		for _, s := range ue.PDUSessions {
			if s.SMContextRef == st.Ref && s.PDUSessionID == id {
				return step(ctx, job, st, ue.CMState != "IDLE")
			}
		}
	}
	switch {
	case err != nil && !errors.Is(err, errNotFound):
		return release.Retry(err)
	case err == nil && len(accesses) == 0 && st.patient():
		// A UE is left out while it registers, and for good once it has deregistered.
		return release.Next(job.Step).After(poll)
	}
	return finish(ctx, job, st)
}

type amfStep func(ctx context.Context, job *release.Job, st *state, connected bool) release.Result

// tellUE sends a Release Command to the UE, and to the gNB if that has resources to free.
func (a *adapter) tellUE(ctx context.Context, job *release.Job, st *state, connected bool) release.Result {
	command := nf.ReleaseCommand{SUPI: job.Session.SUPI, ID: job.PDUSessionID, N2: st.TellGNB && connected, SkipIdle: !a.env.Config.Pages(true)}
	resp, err := a.client.Do(ctx, command.To(st.AMF))
	if err != nil {
		return release.Retry(err)
	}
	switch cause := resp.Problem(); {
	case resp.Status == http.StatusOK, resp.Status == http.StatusAccepted, resp.Status == http.StatusNotFound:
	case cause == "UE_NOT_REACHABLE":
		// It learns of the release from the AMF when it next connects.
	case cause == "UE_IN_CM_IDLE_STATE" && command.N2:
		st.TellGNB = false
		return release.Next(stepTellUE)
	case resp.Status == http.StatusConflict && st.patient():
		return release.Next(stepTellUE).After(poll)
	case resp.Status == http.StatusConflict && !connected:
		// It has not answered an earlier paging, and so is not reachable either.
	case resp.Status == http.StatusUnauthorized, resp.Status == http.StatusTooManyRequests, resp.Status > http.StatusNotImplemented:
		return release.Retry(resp.Unexpected(st.AMF))
	default:
		st.Untold = resp.Unexpected(st.AMF).Error()
	}
	st.Waiting = time.Time{}
	job.HeldBy = st.holders(event.AMF)
	return release.Next(stepTellAMF)
}

// tellAMF has the AMF drop the session, as the SMF's own notification would.
func (a *adapter) tellAMF(ctx context.Context, job *release.Job, st *state, _ bool) release.Result {
	resp, err := a.client.Do(ctx, nf.Request{
		To: st.AMF, Path: fmt.Sprintf("/namf-callback/v1/smContextStatus/%s/%d", url.PathEscape(string(job.Session.SUPI)), job.PDUSessionID),
		Body: nf.JSON(`{"statusInfo":{"resourceStatus":"RELEASED"}}`),
	})
	switch {
	case err != nil:
		return release.Retry(err)
	case resp.Status == http.StatusNoContent:
		return finish(ctx, job, st)
	}
	// After a 404 the next look at the AMF tells a session that has gone from a route that is missing.
	return release.Retry(resp.Unexpected(st.AMF))
}

// finish ends a job whose session the AMF no longer has.
func finish(ctx context.Context, job *release.Job, st *state) release.Result {
	if st.Undeleted != "" {
		if standing, err := job.Look(ctx); err == nil && !standing.Exists {
			st.Undeleted = ""
		}
	}
	job.HeldBy = st.holders()
	switch {
	case st.Untold != "":
		job.Step = stepTellUE
		return release.Fail("the UE was not told: %s", st.Untold)
	case st.Undeleted != "":
		job.Step = stepReleaseContext
		return release.Fail("%s", st.Undeleted)
	}
	return release.Complete()
}
