package free5gc

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/idlewheel/idlewheel/internal/release/free5gc/gtp5g"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	// adoptedKey holds the Epoch whose older sessions have been adopted. gtp5g's
	// dump takes no lock against the UPF, so it is not repeated at each start.
	adoptedKey = "adopted"
	// maxDumps ends the attempts for sessions that keep changing.
	maxDumps = 6
)

type adoption struct {
	dump func() ([]pfcp.Adoption, error)
	// fault is why the older sessions are not all adopted.
	fault atomic.Pointer[error]
}

// upSession is a session as its UPF knows it.
type upSession struct {
	upf  netip.Addr
	seid pfcp.SEID
}

func keyOf(s *pfcp.Adoption) upSession { return upSession{s.UPF.Addr(), s.UPSEID} }

// adopt brings in the sessions that gtp5g has and N4 has not shown, once in each Epoch.
func (a *adapter) adopt(ctx context.Context) error {
	epoch := fmt.Append(nil, a.env.Keeper.Epoch())
	done, err := a.env.Values.Get(adoptedKey)
	if err != nil || bytes.Equal(done, epoch) {
		return err
	}
	err = a.reconcile(ctx)
	a.adoption.fault.Store(&err)
	if errors.Is(err, gtp5g.ErrAbsent) {
		return nil
	}
	if _, final := errors.AsType[refusal](err); final {
		a.env.Log.Warn("cannot adopt all the older sessions", slog.Any("error", err))
		return nil
	}
	if err != nil {
		return err
	}
	return a.env.Values.Put(ctx, adoptedKey, epoch)
}

// dump is gtp5g's sessions at one time.
type dump struct {
	sessions map[upSession]pfcp.Adoption
	// foreign counts those whose UPF's N4 address is not known.
	foreign int
}

// split parts sessions into those that the dump shows unchanged, and the rest.
func (d *dump) split(sessions []pfcp.Adoption) (same, changed []pfcp.Adoption) {
	for _, s := range sessions {
		if now, ok := d.sessions[keyOf(&s)]; ok && now.UEAddress == s.UEAddress && slices.Equal(now.PDRs, s.PDRs) && slices.Equal(now.FARs, s.FARs) {
			same = append(same, s)
		} else {
			changed = append(changed, s)
		}
	}
	return same, changed
}

// reconcile adopts a session when two dumps in a row agree on it, and keeps it
// if the next one does too. N4 about a session that is not adopted yet goes
// unheeded, so a handover in between would leave it with the wrong tunnel.
func (a *adapter) reconcile(ctx context.Context) error {
	// An attempt that was cut short may not have checked those that it adopted.
	if _, err := a.forget(ctx, func(s *session.Identity) bool { return s.CPSEID == 0 }); err != nil {
		return err
	}
	var adopted int
	var unknown, offered []pfcp.Adoption
	for dumps := 1; ; dumps++ {
		d, err := a.dumpSessions(ctx)
		if err != nil {
			return err
		}
		stale := map[upSession]bool{}
		kept, changed := d.split(offered)
		adopted += len(kept)
		for _, s := range changed {
			stale[keyOf(&s)] = true
		}
		steady, _ := d.split(unknown)
		offered = nil
		if dumps < maxDumps {
			offered = steady
		}
		if err := a.env.Keeper.Adopt(ctx, offered...); err != nil {
			return err
		}
		known, err := a.forget(ctx, func(s *session.Identity) bool { return stale[upSession{s.UPF, s.UPSEID}] })
		if err != nil {
			return err
		}
		unknown = slices.DeleteFunc(slices.Collect(maps.Values(d.sessions)), func(s pfcp.Adoption) bool { return known[keyOf(&s)] })
		switch {
		case len(offered) > 0, len(unknown) > 0 && dumps < maxDumps:
		case len(steady) > 0:
			return refuse("%d of them found no room, or kept changing: if the session table is full, raise maxSessions", len(steady))
		case d.foreign > 0:
			return refuse("%d of them have tunnels that no SMF's configuration gives to a UPF with an N4 address on this host", d.foreign)
		default:
			a.env.Log.Info("adopted the sessions that are older than the first start", "sessions", adopted)
			return nil
		}
	}
}

// forget drops the sessions that are suspect, and returns the others, once all N4 so far has been read.
func (a *adapter) forget(ctx context.Context, suspect func(*session.Identity) bool) (kept map[upSession]bool, err error) {
	if _, err := a.env.Keeper.Barrier(ctx); err != nil {
		return nil, err
	}
	kept = map[upSession]bool{}
	var dropped []session.Ref
	err = a.eachSession(ctx, session.Query{}, func(s session.Info) {
		if suspect(&s.Identity) {
			dropped = append(dropped, s.Ref)
		} else {
			kept[upSession{s.UPF, s.UPSEID}] = true
		}
	})
	for _, ref := range dropped {
		if err == nil {
			_, err = a.env.Keeper.Forget(ctx, ref)
		}
	}
	return kept, err
}

// dumpSessions reads gtp5g's sessions, and gives each its UPF's N4 address.
func (a *adapter) dumpSessions(ctx context.Context) (dump, error) {
	d := dump{sessions: map[upSession]pfcp.Adoption{}}
	sessions, err := a.adoption.dump()
	if err != nil || len(sessions) == 0 {
		return d, err
	}
	n4, err := a.localN4(ctx)
	for _, s := range sessions {
		at := slices.IndexFunc(s.PDRs, func(pdr pfcp.AdoptedPDR) bool { return n4[pdr.Tunnel.Addr].IsValid() })
		if at < 0 {
			d.foreign++
			continue
		}
		s.UPF = netip.AddrPortFrom(n4[s.PDRs[at].Tunnel.Addr], pfcp.Port)
		d.sessions[keyOf(&s)] = s
	}
	return d, err
}

// localN4 maps the tunnel addresses of this host's UPFs to their N4 addresses.
// Under any other address the tap would never show a session's changes.
func (a *adapter) localN4(ctx context.Context) (map[netip.Addr]netip.Addr, error) {
	smfs, err := a.smfs.Some(ctx)
	n4 := map[netip.Addr]netip.Addr{}
	for _, smf := range smfs {
		upfs, failure := a.topologyOf(ctx, smf)
		err = cmp.Or(err, failure)
		for _, u := range upfs {
			if at := slices.IndexFunc(u.n4, isLocal); at >= 0 {
				for _, end := range u.tunnels {
					n4[end] = u.n4[at]
				}
			}
		}
	}
	if len(n4) > 0 {
		return n4, nil
	}
	return nil, err
}

func isLocal(address netip.Addr) bool {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 0)))
	return err == nil && conn.Close() == nil
}
