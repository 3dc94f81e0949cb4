package host

import (
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
)

// The atlases of a view, each by the address that it is looked up with. They are
// stored in this order.
const (
	localTunnels = iota // a local F-TEID's
	peerTunnels         // a gNB's or another UPF's
	localN4             // the UPF's
	peerN4              // the SMF's
	// An IPsec policy covers N4 when it selects both ends.
	localN4IPsec
	peerN4IPsec
	// served is where the kernel is known to carry GTP-U, by a local F-TEID's address.
	served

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

// alike gives all tunnels one verdict, and all N4 another.
func alike(tunnels, n4 session.Reason) (a atlases) {
	for i := range a {
		a[i] = uniform(session.Watched)
	}
	a[localTunnels], a[peerTunnels], a[localN4] = uniform(tunnels), uniform(tunnels), uniform(n4)
	return a
}

func (a atlases) then(next atlases, now time.Duration) atlases {
	for i := range a {
		a[i] = a[i].then(next[i], now)
	}
	return a
}

func (a atlases) equal(b atlases) bool { return slices.EqualFunc(a[:], b[:], slices.Equal) }

// aliases maps an address that N4 announces to the one behind NAT.
type aliases map[netip.Addr]netip.Addr

func (a aliases) of(addr netip.Addr) netip.Addr {
	if alias, ok := a[addr]; ok {
		return alias
	}
	return addr
}

// A census is what a way of watching knows of the UPF's sockets.
type census struct {
	sockets []udpSocket
	upfs    []upf
	// doubted are the N3 addresses that were asked about, and found to have no evidence.
	doubted []netip.Addr
	// partial is set where a UPF may speak N4 without a socket that we can see.
	partial bool
}

// agrees reports whether views with the two give the same verdicts.
func (c census) agrees(other census) bool {
	return slices.Equal(c.sockets, other.sockets) && slices.Equal(c.upfs, other.upfs) &&
		slices.Equal(c.doubted, other.doubted) && c.partial == other.partial
}

// view is an immutable session.Host.
type view struct {
	atlases atlases
	locals  atlas // localTunnels and served together
	census
	aliases   aliases
	questions *questions
	// translated is nil where there is no kernel to ask.
	translated func(peer netip.Addr) bool
}

var _ interface {
	session.Host
	session.Living
	session.Translating
} = (*view)(nil)

func newView(a atlases, c census, aliases aliases, q *questions) *view {
	locals := a[localTunnels].combine(a[served], func(path, served session.Sight) session.Sight {
		if path.Blind != session.Watched {
			return path
		}
		return session.Sight{Blind: served.Blind, Since: max(path.Since, served.Since)}
	})
	return &view{atlases: a, locals: locals, census: c, aliases: aliases, questions: q}
}

func (v *view) Tunnel(addr netip.Addr, local bool) session.Sight {
	addr = v.aliases.of(addr).Unmap()
	if !local {
		return v.atlases[peerTunnels].at(addr)
	}
	sight := v.locals.at(addr)
	if sight.Blind != session.NoSocket && sight.Blind != session.NotLocal || slices.Contains(v.doubted, addr) {
		return sight
	}
	// The socket may be younger than this view. Until the Watcher has looked, no
	// time counts as idle, which is as safe as calling the session unwatched.
	if asked, ok := v.questions.ask(netip.AddrPortFrom(addr, 0)); ok && sight.Blind == session.NoSocket {
		return session.Sight{Since: asked}
	}
	return sight
}

func (v *view) N4(upf, smf netip.Addr) session.Sight {
	upf, smf = v.aliases.of(upf), v.aliases.of(smf)
	path := both(v.atlases[localN4].at(upf), v.atlases[peerN4].at(smf))
	return both(path, either(v.atlases[localN4IPsec].at(upf), v.atlases[peerN4IPsec].at(smf)))
}

func (v *view) UPF(n4 netip.AddrPort) session.Sight {
	for _, u := range v.upfs {
		if u.At == n4 && v.partial && !u.Bound {
			return session.Sight{}
		} else if u.At == n4 {
			return u.sight()
		}
	}
	asked, ok := v.questions.ask(n4)
	if v.partial || newUPF(n4, v.sockets, v.aliases, 0).Inode != 0 {
		return session.Sight{}
	}
	if !ok {
		return session.Sight{Blind: session.UPFGone}
	}
	return session.Sight{Since: asked} // as for a tunnel
}

func (v *view) Alias(addr netip.Addr) netip.Addr { return v.aliases.of(addr) }

func (v *view) Translated(peer netip.Addr) bool { return v.translated != nil && v.translated(peer) }
