package free5gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Only the UE's address links an N4 session to an SM context, and addresses are
// used again. So the two count as one only if all of this holds:
//
//  1. The SMF that has the context is the session's peer on N4 (smfOf).
//  2. The address can belong to no other UPF, slice or DNN of that SMF (homeOf).
//  3. One context has the address (theOne), and one session (stillAlone).
//  4. The session lived before the SMF was asked, and lives after its answer (stillAlone).
//  5. Before a release for inactivity, the SMF still knows the session on N4 (prove).

// refusal is a proof that has failed, and that waiting will not mend. Its text
// follows "the session is not released, since".
type refusal struct{ error }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

// doubt is a proof that has failed for now, though the core has answered.
type doubt string

func (d doubt) Error() string { return string(d) }

const (
	errNotJoined  = doubt("it has not been looked up in the core's listings yet")
	errUnlisted   = doubt("no AMF lists a session to which its SMF has given its address")
	errTwoRefs    = doubt("two contexts of its SMF have its address")
	errShared     = doubt("another session of its SMF has its address too")
	errN4Lost     = doubt("an N4 message about it may have been missed")
	errSMFUnknown = doubt("it was adopted, and N4 has not yet shown which SMF it belongs to")
	errEnded      = doubt("it has ended")
)

// smfOf picks a session's SMF. No NRF knows an SMF's address on N4, so only the
// operator can pair them, unless there is just one of each.
func (a *adapter) smfOf(s *session.Identity, smfs []nf.Peer) (nf.Peer, error) {
	if !s.UEAddress.IsValid() {
		return nf.Peer{}, refuse("it has no IPv4 address by which to find its context")
	}
	if len(smfs) == 1 && !smfs[0].N4.IsValid() && len(a.roster.n4Peers()) <= 1 {
		return smfs[0], nil
	}
	if !s.SMF.IsValid() {
		return nf.Peer{}, errSMFUnknown
	}
	at := slices.IndexFunc(smfs, func(smf nf.Peer) bool { return smf.N4 == s.SMF })
	if at < 0 {
		return nf.Peer{}, refuse("it is not known which SMF has the N4 address %s: give each SMF's url and n4 under release.smfs", s.SMF)
	}
	return smfs[at], nil
}

// theOne returns the context that has a session's address.
func theOne(s *session.Identity, contexts []smContext) (smContext, error) {
	contexts = slices.DeleteFunc(slices.Clone(contexts), func(c smContext) bool { return c.Address != s.UEAddress })
	switch {
	case len(contexts) == 0:
		return smContext{}, errUnlisted
	case len(contexts) > 1:
		return smContext{}, errTwoRefs
	case s.SUPI != "" && s.SUPI != contexts[0].SUPI:
		return smContext{}, refuse("its SMF has given its address to another subscriber")
	}
	return contexts[0], nil
}

// homeOf returns the UPF whose pool has a context's address, if that is the session's UPF.
func (a *adapter) homeOf(ctx context.Context, s *session.Identity, c *smContext) (*upf, error) {
	upfs, err := a.topologyOf(ctx, c.SMF)
	if err != nil {
		return nil, err
	}
	home, err := upfs.owner(c)
	if err != nil || slices.Contains(home.n4, s.UPF) {
		return home, err
	}
	// The SMF may know the UPF's N4 by a translated address, but not its tunnels.
	now, err := a.withTunnels(ctx, s.Ref)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(now.Local, home.ends) {
		return nil, refuse("its address is from a pool of the UPF %+.40q, whose addresses are not this one's", home.name)
	}
	return home, nil
}

func (a *adapter) withTunnels(ctx context.Context, ref session.Ref) (session.Info, error) {
	page, err := a.env.Keeper.Sessions(ctx, session.Query{Ref: ref, WithTunnels: true})
	if len(page.Sessions) == 0 {
		return session.Info{}, cmp.Or[error](err, errEnded)
	}
	return page.Sessions[0], nil
}

// stillAlone proves that a session lives, and that no other of its SMF has its
// address. Call it after a Barrier that followed the SMF's answer.
func (a *adapter) stillAlone(ctx context.Context, s *session.Identity) error {
	var own, others []session.Info
	err := a.eachSession(ctx, session.Query{UEAddress: s.UEAddress}, func(found session.Info) {
		switch {
		case found.Ref == s.Ref:
			own = append(own, found)
		case found.SMF == s.SMF || !found.SMF.IsValid() || !s.SMF.IsValid():
			others = append(others, found)
		}
	})
	switch {
	case err != nil:
		return err
	case len(own) == 0:
		return errEnded
	case own[0].Reassociated:
		// The UPF has deleted it, and its context would now delete the next session to get its SEID.
		return refuse("its SMF and its UPF have set up their association again, at which the UPF deletes all sessions")
	case len(others) > 0:
		return errShared
	case own[0].Unwatched == session.N4Lost:
		return errN4Lost
	}
	return nil
}

// readContexts returns those of the contexts that an SMF has.
func (a *adapter) readContexts(ctx context.Context, smf nf.Peer, refs []contextRef) (contexts []smContext, err error) {
	for _, ref := range refs {
		c, err := a.readContext(ctx, smf, ref)
		if err == nil {
			contexts = append(contexts, c)
		} else if !errors.Is(err, errNotFound) {
			return nil, err
		}
	}
	return contexts, nil
}
