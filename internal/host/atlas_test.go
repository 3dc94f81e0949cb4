package host

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/idlewheel/idlewheel/internal/session"
)

// anyAddr draws from few enough addresses that prefixes nest and touch, and
// from both ends of both families.
var anyAddr = rapid.Custom(func(t *rapid.T) netip.Addr {
	octet := rapid.SampledFrom([]byte{0, 1, 128, 254, 255})
	b := slices.Repeat([]byte{octet.Draw(t, "fill")}, rapid.SampledFrom([]int{4, 16}).Draw(t, "size"))
	b[0], b[len(b)-1] = octet.Draw(t, "first"), octet.Draw(t, "last")
	addr, _ := netip.AddrFromSlice(b)
	return addr
})

var anyClaim = rapid.Custom(func(t *rapid.T) claim {
	addr := anyAddr.Draw(t, "addr")
	bits := rapid.SampledFrom([]int{0, 1, 7, 8, addr.BitLen() - 8, addr.BitLen() - 1, addr.BitLen()}).Draw(t, "bits")
	blind := rapid.SampledFrom([]session.Reason{session.Watched, session.Watched, session.IPsec, session.HookMissing})
	return claim{netip.PrefixFrom(addr, bits).Masked(), blind.Draw(t, "blind")}
})

func longestClaim(rest session.Reason, claims []claim, addr netip.Addr) session.Reason {
	bits := -1
	for _, c := range claims {
		switch {
		case !c.prefix.Contains(addr):
		case c.prefix.Bits() > bits:
			rest, bits = c.blind, c.prefix.Bits()
		case c.prefix.Bits() == bits:
			rest = worse(rest, c.blind)
		}
	}
	return rest
}

func TestAtlasAgreesWithEachAddressesOwnHistory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		addrs := rapid.SliceOfN(anyAddr, 30, 30).Draw(t, "addrs")
		history := uniform(session.HookMissing)
		want := slices.Repeat([]session.Sight{{Blind: session.HookMissing}}, len(addrs))
		for now := time.Duration(1); now < 6; now++ {
			claims := rapid.SliceOfN(anyClaim, 0, 12).Draw(t, "claims")
			rest := rapid.SampledFrom([]session.Reason{session.Watched, session.NotLocal}).Draw(t, "rest")
			history = history.then(newAtlas(rest, claims), now)
			if !history.valid() {
				t.Fatalf("the atlas is out of order: %v", history)
			}
			for i, addr := range addrs {
				if blind := longestClaim(rest, claims, addr); blind != session.Watched {
					want[i] = session.Sight{Blind: blind}
				} else if want[i].Blind != session.Watched {
					want[i] = session.Sight{Since: now}
				}
				if got := history.at(addr); got != want[i] {
					t.Fatalf("at time %d, %v is %+v, want %+v", now, addr, got, want[i])
				}
			}
		}
	})
}

func TestSoundRoutesMakeOneRange(t *testing.T) {
	var claims []claim
	for i := range 10_000 {
		claims = append(claims, claim{prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 1}), 32)})
	}
	if a := newAtlas(session.Watched, claims); len(a) != 1 {
		t.Errorf("the atlas has %d ranges, want 1", len(a))
	}
}
