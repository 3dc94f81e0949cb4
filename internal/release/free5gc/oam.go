package free5gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"time"

	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// This file reads the AMF's and the SMF's routes for operation and maintenance.

const (
	listingPath = "/namf-oam/v1/registered-ue-context"
	// The listing has no pages. It takes about 300 bytes for each UE.
	maxListing     = 512 << 20
	listingTimeout = 30 * time.Second
)

var errNotFound = errors.New("not found")

// contextRef names an SM context. It is a random UUID, so no other context ever has it.
type contextRef string

var refPattern = regexp.MustCompile(`^[\w:-]{1,128}$`)

// valid reports whether the ref is safe in a path.
func (r contextRef) valid() bool { return refPattern.MatchString(string(r)) }

// listedUE is a UE on one access, as its AMF lists it.
type listedUE struct {
	SUPI        sbi.SUPI
	CMState     string
	PDUSessions []struct {
		PDUSessionID string
		SMContextRef contextRef
	}
}

// smContext is what an SMF says of a session. Only Active ever changes.
type smContext struct {
	Ref     contextRef
	SMF     nf.Peer
	SUPI    sbi.SUPI
	ID      sbi.PDUSessionID
	Slice   sbi.SNSSAI
	DNN     string
	Address netip.Addr // zero until it has one
	// Active says that the gNB may have resources for it.
	Active bool
}

// get decodes an answer of 200, and gives errNotFound for one of 404.
func (a *adapter) get(ctx context.Context, req nf.Request, answer any) error {
	req.Method = http.MethodGet
	resp, err := a.client.Do(ctx, req)
	switch {
	case err != nil:
		return err
	case resp.Status == http.StatusNotFound:
		return fmt.Errorf("%w: %w", resp.Unexpected(req.To), errNotFound)
	case resp.Status != http.StatusOK:
		return resp.Unexpected(req.To)
	}
	if err := resp.Decode(answer); err != nil {
		return fmt.Errorf("%s: %w", req.To, err)
	}
	return nil
}

// listUEs returns all that are registered at an AMF.
func (a *adapter) listUEs(ctx context.Context, amf nf.Peer) (ues []listedUE, err error) {
	err = a.get(ctx, nf.Request{To: amf, Path: listingPath, Timeout: listingTimeout, MaxAnswer: maxListing}, &ues)
	return ues, err
}

// readUE returns a UE once for each access, and not at all while it is not registered.
func (a *adapter) readUE(ctx context.Context, amf nf.Peer, supi sbi.SUPI) (accesses []listedUE, err error) {
	err = a.get(ctx, nf.Request{To: amf, Path: listingPath + "/" + url.PathEscape(string(supi))}, &accesses)
	return accesses, err
}

func refsOf(ues []listedUE) (refs []contextRef) {
	for _, ue := range ues {
		for _, s := range ue.PDUSessions {
			if s.SMContextRef.valid() {
				refs = append(refs, s.SMContextRef)
			}
		}
	}
	return refs
}

func (a *adapter) readContext(ctx context.Context, smf nf.Peer, ref contextRef) (smContext, error) {
	var info sessionInfo
	if err := a.get(ctx, nf.Request{To: smf, Path: "/nsmf-oam/v1/ue-pdu-session-info/" + string(ref)}, &info); err != nil {
		return smContext{}, err
	}
	c, err := info.parse()
	if err != nil {
		return smContext{}, fmt.Errorf("%s: context %s: %w: %w", smf, ref, errUnreadable, err)
	}
	c.Ref, c.SMF = ref, smf
	return c, nil
}

var errUnreadable = errors.New("it cannot be read")

type sessionInfo struct{ SUPI, PDUSessionID, DNN, SST, SD, PDUAddress, UPCnxState string }

func (info *sessionInfo) parse() (smContext, error) {
	sliceText := info.SST
	if info.SD != "" {
		sliceText += "-" + info.SD
	}
	supi, supiErr := sbi.ParseSUPI(info.SUPI)
	id, idErr := strconv.ParseUint(info.PDUSessionID, 10, 8)
	slice, sliceErr := sbi.ParseSNSSAI(sliceText)
	address, _ := netip.ParseAddr(info.PDUAddress) // "<nil>" while it has none
	return smContext{
		SUPI: supi, ID: sbi.PDUSessionID(id), Slice: slice, DNN: sbi.CanonicalDNN(info.DNN),
		Address: address.Unmap(), Active: info.UPCnxState != "DEACTIVATED",
	}, cmp.Or(supiErr, idErr, sliceErr)
}
