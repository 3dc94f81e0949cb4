package gtp5g

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/idlewheel/idlewheel/pfcp"
)

// The attributes' numbers are literal here, since they are the module's.

func attribute(kind uint16, parts ...[]byte) []byte {
	value := slices.Concat(parts...)
	return slices.Concat(u16(uint16(4+len(value))), u16(kind), value, make([]byte, -len(value)&3))
}

func u16(v uint16) []byte { return binary.NativeEndian.AppendUint16(nil, v) }
func u32(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }
func u64(v uint64) []byte { return binary.NativeEndian.AppendUint64(nil, v) }

const nested = 0x8000

var (
	ue        = attribute(1, []byte{10, 60, 0, 1})
	uplinkPDR = slices.Concat(attribute(3, u16(1)), attribute(4, u32(255)), attribute(11, u64(1<<40)), attribute(6, []byte{0}), attribute(7, u32(1)),
		attribute(10, u32(1)), attribute(10, u32(2)), attribute(5|nested, ue, attribute(2|nested, attribute(1, u32(6)), attribute(2, []byte{192, 0, 2, 8}))))
	downlinkPDR = slices.Concat(attribute(3, u16(2)), attribute(11, u64(1<<40)), attribute(7, u32(2)), attribute(5, ue))
	uplinkFAR   = slices.Concat(attribute(3, u32(1)), attribute(4, []byte{2}), attribute(7, u64(1<<40)), attribute(5), attribute(6, u16(1)))
	// It buffers, and still has the tunnel from before its UE went idle.
	downlinkFAR = slices.Concat(attribute(3, u32(2)), attribute(4, u16(0x0c)), attribute(7, u64(1<<40)), attribute(6, u16(2)),
		attribute(5, attribute(1, attribute(1, u16(256)), attribute(2, u32(9)), attribute(3, []byte{192, 0, 2, 100}), attribute(4, u16(2152)))))
)

func read(pdrs, fars [][]byte) ([]pfcp.Adoption, error) {
	rules := table{}
	var err error
	for _, pdr := range pdrs {
		err = errors.Join(err, rules.addPDR(pdr))
	}
	for _, far := range fars {
		err = errors.Join(err, rules.addFAR(far))
	}
	return rules.sessions(), err
}

func TestRulesAreGatheredIntoSessions(t *testing.T) {
	byHand := attribute(3, u16(7))
	got, err := read([][]byte{downlinkPDR, byHand, uplinkPDR, downlinkPDR}, [][]byte{downlinkFAR, uplinkFAR})
	want := []pfcp.Adoption{{
		UPSEID: 1 << 40, UEAddress: netip.MustParseAddr("10.60.0.1"),
		PDRs: []pfcp.AdoptedPDR{{ID: 1, Tunnel: pfcp.Tunnel{Addr: netip.MustParseAddr("192.0.2.8"), TEID: 6}}, {ID: 2}},
		FARs: []pfcp.AdoptedFAR{{ID: 1, Forwards: true}, {ID: 2, Tunnel: pfcp.Tunnel{Addr: netip.MustParseAddr("192.0.2.100"), TEID: 9}}},
	}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v and %v, want %+v", got, err, want)
	}
}

func TestASessionWithARuleMissingIsLeftOut(t *testing.T) {
	for missing := range 2 {
		pdrs, fars := [][]byte{uplinkPDR, downlinkPDR}, [][]byte{uplinkFAR, downlinkFAR}
		withoutPDR, _ := read(pdrs[missing:][:1], fars)
		withoutFAR, _ := read(pdrs, fars[missing:][:1])
		if withoutPDR != nil || withoutFAR != nil {
			t.Errorf("got %+v and %+v", withoutPDR, withoutFAR)
		}
	}
}

func TestAMalformedRuleIsAnError(t *testing.T) {
	for _, pdr := range [][]byte{nil, uplinkPDR[:len(uplinkPDR)-1], {2, 0, 3, 0}, attribute(3, []byte{1, 2, 3}), append(attribute(3, u16(1)), attribute(5, attribute(1, u64(1)))...)} {
		if _, err := read([][]byte{pdr}, nil); !errors.Is(err, errMalformed) {
			t.Errorf("% x gave %v", pdr, err)
		}
	}
}

func FuzzDump(f *testing.F) {
	f.Add(uplinkPDR, downlinkPDR, uplinkFAR, downlinkFAR)
	f.Fuzz(func(t *testing.T, a, b, c, d []byte) {
		sessions, err := read([][]byte{a, b}, [][]byte{c, d})
		if err != nil {
			return
		}
		for _, s := range sessions {
			halfTunnel := func(pdr pfcp.AdoptedPDR) bool { return pdr.Tunnel.TEID != 0 && !pdr.Tunnel.Addr.Is4() }
			if s.UPSEID == 0 || len(s.PDRs) == 0 || slices.ContainsFunc(s.PDRs, halfTunnel) {
				t.Errorf("a session that cannot be followed: %+v", s)
			}
		}
	})
}
