package open5gs

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// This file asks the SMF and the AMF what they hold, with requests that they refuse.

func contextPath(ref pfcp.TEID, operation string) string {
	return fmt.Sprintf("/nsmf-pdusession/v1/sm-contexts/%d/%s", ref, operation)
}

// owner is whose session an SM context is. The zero value is no context.
type owner struct {
	supi sbi.SUPI
	id   sbi.PDUSessionID
}

var invalidHandover = regexp.MustCompile(`^\[(.+):(\d+)\] Invalid hoState`)

// ownerOf asks an SMF for a handover that makes no sense. It refuses, keeps the
// session, and names the session in its refusal. This must never be used to poll.
func (a *adapter) ownerOf(ctx context.Context, smf nf.Peer, via string, ref pfcp.TEID) (owner, error) {
	resp, err := a.client.Do(ctx, nf.Request{To: smf, Via: via, Path: contextPath(ref, "modify"), Body: nf.JSON(`{"hoState":"NONE"}`)})
	if err != nil {
		return owner{}, err
	}
	return readOwner(resp, smf)
}

func readOwner(resp *nf.Response, smf nf.Peer) (owner, error) {
	problem := resp.Problem()
	if match := invalidHandover.FindStringSubmatch(problem); match != nil && resp.Status == 400 {
		if id, err := strconv.ParseUint(match[2], 10, 4); err == nil && id != 0 {
			return owner{sbi.SUPI(match[1]), sbi.PDUSessionID(id)}, nil
		}
	}
	if resp.Status == 404 || resp.Status == 400 && strings.HasPrefix(problem, "Invalid resource name") { // it was being removed
		return owner{}, nil
	}
	return owner{}, resp.Unexpected(smf)
}

// amfHolds sends an AMF a status notification with no body, which it refuses
// in one way if it has the session, and in another if it has not.
func (a *adapter) amfHolds(ctx context.Context, amf nf.Peer, via string, o owner) (bool, error) {
	path := fmt.Sprintf("/namf-callback/v1/%s/sm-context-status/%d", url.PathEscape(string(o.supi)), o.id)
	resp, err := a.client.Do(ctx, nf.Request{To: amf, Via: via, Path: path})
	switch {
	case err != nil:
		return false, err
	case resp.Status == 404:
		return false, nil
	case resp.Status == 400 && len(resp.Body) == 0:
		return true, nil
	}
	return false, resp.Unexpected(amf)
}

// findAMF returns the AMF that holds a session, or the zero Peer if each says that it does not.
func (a *adapter) findAMF(ctx context.Context, via string, o owner) (nf.Peer, error) {
	var asked []nf.Peer
	var failure error
	for _, list := range []func(context.Context) ([]nf.Peer, error){a.amfs.Peers, a.amfs.Fresh} {
		amfs, err := list(ctx)
		if err != nil {
			return nf.Peer{}, err
		}
		for _, amf := range amfs {
			if slices.Contains(asked, amf) {
				continue
			}
			asked = append(asked, amf)
			holds, err := a.amfHolds(ctx, amf, via, o)
			if holds {
				return amf, nil
			}
			if err != nil {
				failure = err
			}
		}
	}
	if len(asked) == 0 {
		return nf.Peer{}, errors.New("the NRF lists no AMF")
	}
	return nf.Peer{}, failure
}
