package host

import (
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

// The atlases of a view, each by the address that it is looked up with.
const (
	localTunnels = iota // a local F-TEID's
	peerTunnels         // a gNB's or another UPF's
	localN4             // the UPF's
	peerN4              // the SMF's
	// An IPsec policy covers N4 when it selects both ends.
	localN4IPsec
	peerN4IPsec

	numAtlases
)

type atlases [numAtlases]atlas

// unseen is the history of a host that has never had a hook.
func unseen() (a atlases) {
	for i := range a {
		a[i] = uniform(session.HookMissing)
	}
	return a
}

func (a atlases) then(next atlases, now time.Duration) atlases {
	for i := range a {
		a[i] = a[i].then(next[i], now)
	}
	return a
}

func (a atlases) equal(b atlases) bool { return slices.EqualFunc(a[:], b[:], slices.Equal) }

// view is an immutable session.Host.
type view struct {
	atlases atlases
	aliases map[netip.Addr]netip.Addr
}

func (v *view) Tunnel(addr netip.Addr, local bool) session.Sight {
	if local {
		return v.atlases[localTunnels].at(v.Alias(addr))
	}
	return v.atlases[peerTunnels].at(addr)
}

func (v *view) N4(upf, smf netip.Addr) session.Sight {
	path := both(v.atlases[localN4].at(upf), v.atlases[peerN4].at(smf))
	return both(path, either(v.atlases[localN4IPsec].at(upf), v.atlases[peerN4IPsec].at(smf)))
}

func (v *view) Alias(addr netip.Addr) netip.Addr {
	if alias, ok := v.aliases[addr]; ok {
		return alias
	}
	return addr
}
