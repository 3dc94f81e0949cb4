package fleet

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// Mount adds the routes of slices, UEs, revocations, events and hosts.
func (c *Coordinator) Mount(server *api.Server) {
	server.MountSlices(router{&c.shared})
	api.MountEvents(server, c.outputs)
	server.OnStatus(c.outputs.readers.AddNotices)
	api.MountHosts(server, c.retire)
	server.OnStatus(func(ctx context.Context, status *api.Status) error {
		described := router{&c.shared}.describeAll(ctx)
		status.Fleet = c.status(ctx, described)
		status.Notices = append(status.Notices, c.link.notices()...)
		if c.link.nc.IsConnected() && c.link.cutOff() {
			status.Notices = append(status.Notices, api.Notice{
				Check: "nats", Severe: true, Found: "this coordinator reaches no quorum of the NATS servers, and decides nothing",
				Remedy: "bring the other NATS servers back, or the network between them",
			})
		}
		if nsmfUnfed(described) {
			status.Notices = append(status.Notices, api.NsmfUnfed)
		}
		return nil
	})
}

// nsmfUnfed needs every partition's word, since any of them may hold an SM context.
func nsmfUnfed(all []description) bool {
	return !slices.ContainsFunc(all, func(d description) bool { return !d.NsmfUnfed })
}

// warnOfNsmf logs that notice at a start, once all partitions have owners.
func (c *Coordinator) warnOfNsmf() {
	for len(c.conf.Load().Nsmf.Hosts) > 0 && retry.Sleep(c.ctx, beatEvery) {
		all := router{&c.shared}.describeAll(c.ctx)
		if nsmfUnfed(all) {
			c.link.log.Warn(api.NsmfUnfed.Found, "remedy", api.NsmfUnfed.Remedy)
		}
		if !slices.ContainsFunc(all, func(d description) bool { return d.Owner == "" }) {
			return
		}
	}
}

func (l *link) notices() []api.Notice {
	if l.refused.age() > time.Minute {
		return nil
	}
	return []api.Notice{{
		Check: "nats", Severe: l.full(), Remedy: moreRoom,
		Found: "JetStream has refused writes for lack of room within the last minute, so the fleet works slowly",
	}}
}

func (c *Coordinator) status(ctx context.Context, described []description) *api.FleetStatus {
	status := &api.FleetStatus{Name: c.link.name, ID: c.id, Connected: c.link.nc.IsConnected(), Hosts: []api.FleetHost{}}
	sessions := map[hostID]int{}
	published, _ := each(len(described), func(p int) (uint64, error) {
		state, err := c.layout.changes[p].state(ctx)
		if described[p].Owner == "" {
			return state.Msgs, err // what its last owner has not dropped
		}
		return state.LastSeq, err
	})
	for number, d := range described {
		p := api.FleetPartition{
			Number: number, Owner: d.Owner, UEs: d.Stats.UEs,
			Unread: published[number] - min(d.Consumed, published[number]), Lag: slice.SecondsLeft(d.Lag),
		}
		for host, n := range d.Sessions {
			p.Sessions += n
			sessions[host] += n
		}
		status.Partitions = append(status.Partitions, p)
	}
	hosts := c.registry.view.Load().hosts
	for _, host := range slices.Sorted(maps.Keys(hosts)) {
		if e := hosts[host]; !e.Retired {
			h := api.FleetHost{ID: host.String(), Name: e.Name, State: api.HostBehind, Sessions: sessions[host]}
			lag, current := c.roll.lag(host, e)
			h.Lag = slice.SecondsLeft(lag)
			if current {
				h.State = api.HostCurrent
			}
			status.Hosts = append(status.Hosts, h)
		}
	}
	return status
}
