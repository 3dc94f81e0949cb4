package session

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Handle names one session for a person or a script, and never names another.
type Handle string

// HandleOf returns the Handle of a session.
func HandleOf(epoch Epoch, ref Ref) Handle {
	return Handle(fmt.Sprintf("session-%08x-%x", uint32(epoch), uint64(ref)))
}

// Who is what an operator calls a subscriber or a session. One of its fields is set.
type Who struct {
	SUPI      sbi.SUPI
	UEAddress netip.Addr
	SEID      pfcp.SEID
	Handle    Handle
}

// ParseWho reads a SUPI, a bare IMSI, a UE's address, a SEID such as 0x3e9, or a Handle.
func ParseWho(text string) (Who, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return Who{UEAddress: addr.Unmap().WithZone("")}, nil
	}
	if prefix, err := netip.ParsePrefix(text); err == nil && (prefix.IsSingleIP() || prefix.Addr().Is6() && prefix.Bits() == 64) {
		return Who{UEAddress: prefix.Addr()}, nil
	}
	if seid, err := ParseSEID(text); err == nil {
		return Who{SEID: seid}, nil
	}
	if Handle(text).ref() != 0 {
		return Who{Handle: Handle(text)}, nil
	}
	if supi, err := sbi.ParseSUPI(text); err == nil && supi.Typed() {
		return Who{SUPI: supi}, nil
	}
	return Who{}, fmt.Errorf("%.64q names nobody: give a SUPI (imsi-999700000000007), a bare IMSI, a UE's address (10.45.0.2) or a SEID (0x3e9)", text)
}

// ParseSEID reads a SEID as idlewheel and Wireshark print it.
func ParseSEID(text string) (pfcp.SEID, error) {
	digits, isHex := strings.CutPrefix(strings.ToLower(text), "0x")
	seid, err := strconv.ParseUint(digits, 16, 64)
	if !isHex || err != nil || seid == 0 {
		return 0, fmt.Errorf("%.64q is not a SEID: give it in hexadecimal, as in 0x3e9", text)
	}
	return pfcp.SEID(seid), nil
}

// ref returns zero for a text that is no Handle.
func (h Handle) ref() Ref {
	if h == "" {
		return 0
	}
	var (
		epoch Epoch
		ref   Ref
	)
	if _, err := fmt.Sscanf(string(h), "session-%x-%x", &epoch, &ref); err != nil || HandleOf(epoch, ref) != h {
		return 0
	}
	return ref
}

// Find returns the sessions that w names, up to about MaxPage of them. A SEID is
// the UPF's, or the SMF's if no UPF has given it.
func (w Who) Find(ctx context.Context, service Service) (found []Info, err error) {
	q := Query{SUPI: w.SUPI, UEAddress: w.UEAddress, SEID: w.SEID, Ref: w.Handle.ref()}
	if q == (Query{}) || w.Handle != "" && w.Handle != HandleOf(service.Epoch(), q.Ref) {
		return nil, nil
	}
	for {
		page, err := service.Sessions(ctx, q)
		if err != nil {
			return nil, err
		}
		found, q.From = append(found, page.Sessions...), page.Next
		if page.Next == 0 || len(found) >= MaxPage {
			break
		}
	}
	if slices.ContainsFunc(found, func(s Info) bool { return w.SEID != 0 && s.UPSEID == w.SEID }) {
		found = slices.DeleteFunc(found, func(s Info) bool { return s.UPSEID != w.SEID })
	}
	return found, nil
}
