package free5gc

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// topologyLasts is how long an SMF's topology is used. It changes when the SMF restarts.
const topologyLasts = 30 * time.Second

// topology is the UPFs of one SMF.
type topology []*upf

type upf struct {
	name string
	// n4 are the addresses of its node id and its addr, and tunnels those of N3 and N9.
	n4, tunnels []netip.Addr
	// unresolved is a name of one of its tunnels' ends that has no address here.
	unresolved string
	pools      []pool
	// facesRadio says that it is linked to an access network.
	facesRadio bool
	neighbours []*upf
}

type pool struct {
	prefix netip.Prefix
	slice  sbi.SNSSAI
	dnn    string
}

// userPlaneInfo is that part of the SMF's configuration file.
type userPlaneInfo struct {
	Links   []struct{ A, B string }
	UPNodes map[string]struct {
		Type, NodeID, Addr string
		Interfaces         []struct{ Endpoints []string }
		SNSSAIUPFInfos     []struct {
			SNSSAI struct {
				SST uint8
				SD  string
			}
			DNNUPFInfoList []struct {
				DNN                string
				Pools, StaticPools []struct{ CIDR netip.Prefix }
			}
		}
	}
}

func (info *userPlaneInfo) topology(resolve func(host string) []netip.Addr) (all topology) {
	byName := map[string]*upf{}
	for _, name := range slices.Sorted(maps.Keys(info.UPNodes)) {
		node := info.UPNodes[name]
		if node.Type != "UPF" {
			continue
		}
		u := &upf{name: name, n4: slices.Concat(resolve(node.NodeID), resolve(node.Addr))}
		for _, i := range node.Interfaces {
			for _, host := range i.Endpoints {
				addresses := resolve(host)
				if len(addresses) == 0 {
					u.unresolved = host
				}
				u.tunnels = append(u.tunnels, addresses...)
			}
		}
		for _, served := range node.SNSSAIUPFInfos {
			sd, err := sbi.ParseSD(served.SNSSAI.SD)
			if err != nil {
				sd = sbi.NoSD
			}
			for _, dnn := range served.DNNUPFInfoList {
				for _, p := range slices.Concat(dnn.Pools, dnn.StaticPools) {
					u.pools = append(u.pools, pool{p.CIDR, sbi.NewSNSSAI(served.SNSSAI.SST, sd), sbi.CanonicalDNN(dnn.DNN)})
				}
			}
		}
		byName[name], all = u, append(all, u)
	}
	link := func(from, to string) {
		switch u := byName[from]; {
		case u == nil:
		case byName[to] != nil:
			u.neighbours = append(u.neighbours, byName[to])
		default:
			u.facesRadio = true
		}
	}
	for _, l := range info.Links {
		link(l.A, l.B)
		link(l.B, l.A)
	}
	return all
}

// owner returns the UPF from whose pool a context has its address. It proves
// that no other UPF, slice or DNN of the SMF can have that address too.
func (t topology) owner(c *smContext) (owner *upf, err error) {
	for _, u := range t {
		for _, p := range u.pools {
			if !p.prefix.Contains(c.Address) {
				continue
			}
			if owner != nil && owner != u || p.slice != c.Slice || p.dnn != c.DNN {
				return nil, refuse("its address lies in pools of more than one UPF, slice or DNN: make the SMF's pools disjoint")
			}
			owner = u
		}
	}
	if owner == nil {
		return nil, refuse("its address lies in no pool of the SMF's configuration file")
	}
	return owner, nil
}

func (u *upf) ends(t pfcp.Tunnel) bool { return slices.Contains(u.tunnels, t.Addr) }

// behindAnother reports whether all of its sessions pass another UPF first.
func (u *upf) behindAnother() bool { return !u.facesRadio && len(u.neighbours) > 0 }

// alone proves that no other UPF carries a part of the session with these far ends.
func (u *upf) alone(peers []pfcp.Tunnel) error {
	for _, other := range u.neighbours {
		switch {
		case u.behindAnother(), slices.ContainsFunc(peers, other.ends):
			return refuse("it is a branch: it also passes the UPF %+.40q", other.name)
		case other.unresolved != "":
			return refuse("it may be a branch: %+.100q, which the SMF gives for a neighbouring UPF, has no address on this host", other.unresolved)
		}
	}
	return nil
}

// topologies keeps each SMF's topology for a while.
type topologies struct {
	mu    sync.Mutex
	bySMF map[nf.Peer]datedTopology
}

type datedTopology struct {
	topology
	read time.Time
}

func (a *adapter) topologyOf(ctx context.Context, smf nf.Peer) (topology, error) {
	kept := &a.topologies
	kept.mu.Lock()
	known := kept.bySMF[smf]
	kept.mu.Unlock()
	if time.Since(known.read) < topologyLasts {
		return known.topology, nil
	}
	var info userPlaneInfo
	if err := a.get(ctx, nf.Request{To: smf, Path: "/nsmf-oam/v1/user-plane-info/"}, &info); err != nil {
		return nil, fmt.Errorf("read the UPFs and their pools: %v", err) //nolint:errorlint // a 404 here is no missing context
	}
	fresh := info.topology(func(host string) []netip.Addr { return resolve(ctx, host) })
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	kept.mu.Lock()
	defer kept.mu.Unlock()
	kept.bySMF[smf] = datedTopology{fresh, time.Now()}
	return fresh, nil
}

// resolve returns the addresses of a host that the SMF names, or none.
func resolve(ctx context.Context, host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	addresses, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i, address := range addresses {
		addresses[i] = address.Unmap()
	}
	return addresses
}
