package host

import (
	"net/netip"
	"slices"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Policy is the selector of an IPsec policy that encrypts or decrypts UDP.
type Policy struct {
	Local, Remote netip.Prefix
	Inbound       bool

	srcPorts, dstPorts ports
	mark               uint32
}

// ports selects those that equal value under mask: all, if that is zero.
type ports struct{ value, mask uint16 }

func (p ports) have(port uint16) bool { return (port^p.value)&p.mask == 0 }

// coversGTPU reports whether the policy's ports may be those of a G-PDU.
func (p Policy) coversGTPU() bool { return p.dstPorts.have(packet.GTPUPort) }

// coversN4 reports whether the policy's ports may be those of a PFCP message.
// A policy for one other port, such as L2TP's, is not taken to.
func (p Policy) coversN4() bool {
	names := func(q ports) bool { return q.mask != 0 && q.have(pfcp.Port) }
	return names(p.srcPorts) || names(p.dstPorts) || p.srcPorts.have(pfcp.Port) && p.dstPorts.have(pfcp.Port)
}

// hiding returns the policies that may hide packets from the hooks. A VTI
// shows its packets in the clear, so those that it applies do not.
func (l *layout) hiding() []Policy {
	return slices.DeleteFunc(slices.Clone(l.policies), func(p Policy) bool {
		return p.mark != 0 && slices.ContainsFunc(l.interfaces, func(i Interface) bool { return slices.Contains(i.vtiKeys, p.mark) })
	})
}

// encrypted returns what the policies hide, and nothing else.
func (l *layout) encrypted() (a atlases) {
	var claims [numAtlases][]claim
	for _, p := range l.hiding() {
		local, remote := claim{p.Local, session.IPsec}, claim{p.Remote, session.IPsec}
		if p.coversGTPU() && p.Inbound {
			claims[localTunnels] = append(claims[localTunnels], local)
		} else if p.coversGTPU() {
			claims[peerTunnels] = append(claims[peerTunnels], remote)
		}
		if p.coversN4() {
			claims[localN4IPsec] = append(claims[localN4IPsec], local)
			claims[peerN4IPsec] = append(claims[peerN4IPsec], remote)
		}
	}
	for i := range a {
		a[i] = newAtlas(session.Watched, claims[i])
	}
	return a
}
