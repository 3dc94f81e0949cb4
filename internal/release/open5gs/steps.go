package open5gs

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
)

// The steps, in order. The first two do no harm.
const (
	identify    release.Step = "identify"     // find the SMF, the SUPI and the PDU session id
	findAMF     release.Step = "find-amf"     // find the AMF that serves the UE
	request     release.Step = "request"      // have the SMF delete the session on the UPF
	tellUE      release.Step = "tell-ue"      // have the AMF tell the UE and the gNB
	clearAMF    release.Step = "clear-amf"    // end the AMF's context, if they have not both confirmed
	dropContext release.Step = "drop-context" // and then the SMF's
)

const (
	// smfTimeout outlasts the SMF's wait for a silent UPF, which is 7.5 s.
	smfTimeout = 15 * time.Second
	// confirmWithin is how long the UE and the gNB have to confirm.
	confirmWithin = 2 * time.Second
	// promptly bounds how long after the request an untold UE is taken to have
	// kept its session, once the SMF can no longer prove that.
	promptly = 30 * time.Second
)

// state is what a job stores.
type state struct {
	SMF nf.Peer `json:"smf"`
	// AMF is zero if none holds the session.
	AMF nf.Peer `json:"amf,omitzero"`
	Via string  `json:"via,omitempty"`
	// Told says that the UE may have heard, and so may have a new session with the same id.
	Told bool `json:"told,omitempty"`
	// Unreached says that the AMF lost the session before it could tell the UE.
	Unreached bool `json:"unreached,omitempty"`
	// UPFFault is why the SMF has dropped its context with no deletion on the UPF.
	UPFFault string `json:"upfFault,omitempty"`
}

// attempt is one run of one step.
type attempt struct {
	*adapter
	*state
	job *release.Job
}

func (a *adapter) Step(ctx context.Context, job *release.Job) release.Result {
	return release.WithState(job, func(s *state) release.Result {
		t := attempt{a, s, job}
		if job.Step != identify && t.again() {
			if via, err := a.route(ctx, job.Failures); err == nil && via != "" {
				s.Via = via // the SCP may have moved
			}
		}
		switch job.Step {
		case identify:
			return t.identify(ctx)
		case findAMF:
			return t.findAMF(ctx)
		case request:
			return t.request(ctx)
		case tellUE:
			return t.tellUE(ctx)
		case clearAMF:
			return t.clearAMF(ctx)
		case dropContext:
			return t.dropContext(ctx)
		}
		return release.Fail("this idlewheel has no such step")
	})
}

// again reports whether this step may have run before.
func (t attempt) again() bool { return t.job.Resumed || t.job.Failures > 0 }

func (t attempt) owner() owner { return owner{t.job.Session.SUPI, t.job.PDUSessionID} }

func (t attempt) identify(ctx context.Context) release.Result {
	s := &t.job.Session
	if s.Context == 0 || s.SUPI == "" {
		return release.Refuse("N4 named no SM context or no SUPI: it is a 4G session, or its SMF is not Open5GS")
	}
	var err error
	t.Via, err = t.route(ctx, t.job.Failures)
	if err != nil {
		return release.Retry(err)
	}
	var asked, holders []nf.Peer
	for _, list := range []func(context.Context) ([]nf.Peer, error){t.smfs.Peers, t.smfs.Fresh} {
		listed, err := list(ctx)
		if err != nil {
			return release.Retry(err)
		}
		for _, smf := range t.candidates(s.SMF, listed) {
			if slices.Contains(asked, smf) {
				continue
			}
			asked = append(asked, smf)
			o, err := t.ownerOf(ctx, smf, t.Via, s.Context)
			if err != nil {
				return release.Retry(err)
			}
			if o.supi == s.SUPI {
				holders, t.SMF, t.job.PDUSessionID = append(holders, smf), smf, o.id
			}
		}
		switch {
		case len(holders) == 1:
			return release.Next(findAMF)
		case len(holders) > 1:
			return release.Refuse("%s and %s both hold a context %d of this UE: give each SMF its n4 address in release.smfs", holders[0], holders[1], s.Context)
		case len(listed) == 0:
			return release.Retry(errors.New("the NRF lists no SMF"))
		}
	}
	t.remember(s.SMF, nf.Peer{})
	if len(asked) == 0 {
		return release.Refuse("no SMF in release.smfs has the n4 address %s", s.SMF)
	}
	return release.Refuse("no SMF holds a context %d of this UE", s.Context)
}

func (t attempt) findAMF(ctx context.Context) release.Result {
	amf, err := t.adapter.findAMF(ctx, t.Via, t.owner())
	if err != nil {
		return release.Retry(err)
	}
	t.AMF = amf
	return release.Next(request)
}

// begin is the last that happens before the first harmful call.
func (t attempt) begin(ctx context.Context) error {
	switch superseded, err := t.superseded(ctx); {
	case err != nil:
		return err
	case superseded:
		return release.Refuse("the SMF has given context %d to a later session of this UE", t.job.Session.Context).AsError()
	}
	return t.job.Begin(ctx)
}

func (t attempt) request(ctx context.Context) release.Result {
	ref := t.job.Session.Context
	req := nf.Request{To: t.SMF, Via: t.Via, Path: contextPath(ref, "modify"), Body: nf.ReleaseRequest(t.job.PDUSessionID), Timeout: smfTimeout, Before: t.begin}
	if t.AMF.Root == "" { // there is nobody to tell
		req.Path, req.Body = contextPath(ref, "release"), nf.JSON(`{}`)
	}
	repeat := !t.job.Begun.IsZero()
	if repeat {
		if result, settled := t.whatBecameOfIt(ctx); settled {
			return result
		}
		req.Before = nil
	}
	resp, err := t.client.Do(ctx, req)
	if err != nil {
		return release.Retry(err)
	}
	switch problem := resp.Problem(); {
	case resp.Status == 204 && t.AMF.Root == "":
		return t.conclude(ctx)
	case resp.Status == 200 || resp.Status == 400 && strings.HasPrefix(problem, "Unknown message"): // it was asked before
		t.job.HeldBy = []event.Party{event.UE, event.GNB, event.AMF, event.SMF}
		return release.Next(tellUE)
	case strings.Contains(problem, "No PFCP session deletion response") || strings.Contains(problem, "PFCP Cause"):
		t.UPFFault, t.job.HeldBy = resp.String(), []event.Party{event.UE, event.GNB, event.AMF, event.UPF}
		return t.withoutSMF(ctx)
	case resp.Status == 404 && !repeat:
		return release.Cancel("the SMF has ended the session by itself")
	}
	return release.Retry(resp.Unexpected(t.SMF))
}

// whatBecameOfIt finds out whether a request with no known answer took effect.
// It settles nothing if the UPF has lost the session and the SMF has not: the
// request may then be repeated. The SMF is asked first, since it answers in order.
func (t attempt) whatBecameOfIt(ctx context.Context) (result release.Result, settled bool) {
	there, err := t.stillThere(ctx)
	if err != nil {
		return release.Retry(err), true
	}
	standing, err := t.job.Look(ctx)
	switch {
	case errors.Is(err, release.ErrForgotten) && there:
		return release.Fail("%v, and cannot tell whether it is in use", err), true
	case err != nil && !errors.Is(err, release.ErrForgotten):
		return release.Retry(err), true
	case !there && standing.Exists:
		return release.Afresh("the SMF has lost the context, and the UPF has kept the session"), true
	case !there:
		return t.withoutSMF(ctx), true
	case standing.Changing:
		return release.Retry(errors.New("N4 is changing the session")), true
	case standing.Exists:
		return release.Afresh("the request did not reach the SMF"), true
	}
	return release.Result{}, false
}

func (t attempt) tellUE(ctx context.Context) release.Result {
	t.Told = t.Told || t.job.Resumed
	if t.again() || time.Since(t.job.Begun) > smfTimeout {
		// The AMF goes by the SUPI and the id alone, which a new session may have by now.
		switch there, err := t.stillThere(ctx); {
		case err != nil:
			return release.Retry(err)
		case !there:
			return t.withoutSMF(ctx)
		}
	}
	resp, err := t.command(ctx, true)
	switch {
	case err != nil:
		t.Told = t.Told || errors.Is(err, nf.ErrInDoubt)
		return release.Retry(err).After(confirmWithin)
	case resp.Status/100 == 2:
		t.Told, t.job.HeldBy = true, []event.Party{event.AMF, event.SMF}
		return release.Next(clearAMF).After(confirmWithin)
	case !lacksSession(resp):
		t.Told = true
		return release.Retry(resp.Unexpected(t.AMF)).After(confirmWithin)
	}
	// The AMF has restarted, or the UE has moved to another.
	switch amf, err := t.adapter.findAMF(ctx, t.Via, t.owner()); {
	case err != nil:
		return release.Retry(err)
	case amf.Root != "":
		err = resp.Unexpected(t.AMF)
		t.AMF = amf
		return release.Retry(err)
	}
	t.Unreached, t.job.HeldBy = !t.Told, []event.Party{event.SMF}
	return release.Next(dropContext)
}

// command sends the release command. Without its part for the gNB, the AMF passes
// it on if it can, and drops its own context either way.
func (t attempt) command(ctx context.Context, gNB bool) (*nf.Response, error) {
	req := nf.ReleaseCommand{SUPI: t.job.Session.SUPI, ID: t.job.PDUSessionID, N2: gNB, SkipIdle: gNB && !t.env.Config.Pages(true)}.To(t.AMF)
	req.Via = t.Via
	return t.client.Do(ctx, req)
}

func lacksSession(resp *nf.Response) bool { return resp.Status == 400 || resp.Status == 404 }

// endAMFContext returns nil once the AMF has no context for the session.
func (t attempt) endAMFContext(ctx context.Context) error {
	resp, err := t.command(ctx, false)
	if err == nil && resp.Status/100 != 2 && !lacksSession(resp) {
		return resp.Unexpected(t.AMF)
	}
	return err
}

func (t attempt) clearAMF(ctx context.Context) release.Result {
	switch there, err := t.stillThere(ctx); {
	case err != nil:
		return release.Retry(err)
	case !there:
		return t.conclude(ctx)
	}
	if err := t.endAMFContext(ctx); err != nil {
		return release.Retry(err).After(confirmWithin)
	}
	t.job.HeldBy = []event.Party{event.SMF}
	return release.Next(dropContext)
}

func (t attempt) dropContext(ctx context.Context) release.Result {
	if t.again() {
		switch there, err := t.stillThere(ctx); {
		case err != nil:
			return release.Retry(err)
		case !there:
			return t.conclude(ctx)
		}
	}
	resp, err := t.client.Do(ctx, nf.Request{To: t.SMF, Via: t.Via, Path: contextPath(t.job.Session.Context, "release"), Body: nf.JSON(`{}`), Timeout: smfTimeout})
	switch {
	case err != nil:
		return release.Retry(err).After(confirmWithin)
	case resp.Status != 204 && resp.Status != 404:
		return release.Retry(resp.Unexpected(t.SMF)).After(confirmWithin)
	}
	return t.conclude(ctx)
}

// withoutSMF finishes a job whose SMF has lost the context before the UE was
// known to be told. Nothing can prove now that the AMF's session with this id is
// still the old one, so the AMF is called only where the UE cannot have moved on.
func (t attempt) withoutSMF(ctx context.Context) release.Result {
	if t.AMF.Root == "" {
		return t.conclude(ctx)
	}
	t.job.HeldBy = slices.DeleteFunc(slices.Clone(t.job.HeldBy), func(p event.Party) bool { return p == event.SMF || p == event.UPF && t.UPFFault == "" })
	holds, err := t.amfHolds(ctx, t.AMF, t.Via, t.owner())
	if err != nil {
		return release.Retry(err)
	}
	replaced, err := t.replaced(ctx)
	switch {
	case err != nil:
		return release.Retry(err)
	case replaced && t.job.Step == request && t.UPFFault == "":
		return release.Cancel("the core has established the session anew")
	case !holds || replaced:
		return t.conclude(ctx)
	case t.Told || time.Since(t.job.Begun) > promptly:
		return release.Fail("the SMF no longer has the context, and the AMF's session with this id may be a new one, so it was left alone")
	}
	t.Told = true
	if err := t.endAMFContext(ctx); err != nil {
		return release.Retry(err)
	}
	return t.conclude(ctx)
}

// conclude ends a job of which the SMF and the AMF hold nothing, by what N4 has shown.
func (t attempt) conclude(ctx context.Context) release.Result {
	standing, err := t.job.Look(ctx)
	if err == nil && !standing.Exists && t.UPFFault != "" { // a UPF that has restarted meanwhile is given the session again
		standing.Exists, err = t.superseded(ctx)
	}
	switch {
	case err != nil && !errors.Is(err, release.ErrForgotten):
		return release.Retry(err)
	case !standing.Exists && t.Unreached:
		t.job.HeldBy = []event.Party{event.UE, event.GNB}
		return release.Fail("the core has released the session, but no AMF knows it any more, so the UE was not told")
	case !standing.Exists:
		t.remember(t.job.Session.SMF, t.SMF)
		return release.Complete()
	case t.UPFFault != "":
		t.job.HeldBy = []event.Party{event.GNB, event.UPF}
		return release.Fail("the UPF has not deleted the session: %s", t.UPFFault)
	case standing.MissedN4:
		t.job.HeldBy = []event.Party{event.UPF}
		return release.Fail("the core has released the session, but N4 messages were lost, and its deletion was not seen")
	}
	const wrong = "the SMF released a context, but its session lives on in this UPF, so another one may have been released"
	t.job.HeldBy = event.Everyone()
	t.env.Alarm(wrong)
	return release.Fail(wrong)
}
