package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// serviceBatch is the most that one call gives the session loop to do.
const serviceBatch = 1000

// decisionTypes are the machine's events, each with its bit in a Node Report if it has one.
var decisionTypes = map[event.Type]session.SliceReportKind{
	event.SliceDeregistered:       session.SliceDeregistered,
	event.SliceUnavailable:        session.SliceUnavailable,
	event.SliceAvailable:          session.SliceAvailable,
	event.SliceRevoked:            session.SliceRevoked,
	event.SliceClosing:            0,
	event.SessionReleaseRequested: 0,
	event.UEUpdateDue:             0,
}

// act hands the Service its part of the machine's output, which must be durable,
// and then empties that.
func (e *Engine) act() {
	out, conf, service := &e.machine.Out, e.parts.Config, e.parts.Service
	defer out.Reset()
	e.unsentTimers = append(e.unsentTimers, out.Timers...)
	for len(e.unsentTimers) > 0 {
		n := min(len(e.unsentTimers), serviceBatch)
		if !e.tellService("set timer values", func(ctx context.Context) error { return service.SetTimers(ctx, e.unsentTimers[:n]...) }) {
			break
		}
		e.unsentTimers = e.unsentTimers[n:]
	}
	if len(e.unsentTimers) == 0 {
		e.unsentTimers = nil
	}
	if len(out.Orders) > 0 && e.parts.Orders != nil {
		e.parts.Orders(out.Orders)
	}

	sending := !conf.DryRun
	for refs := range slices.Chunk(out.Due, serviceBatch) {
		if sending && conf.PFCP.ReportDue {
			sending = e.tellService("report due sessions", func(ctx context.Context) error { return service.ReportDue(ctx, refs...) })
		}
	}
	for i := range out.Events {
		ev := &out.Events[i]
		kind, isDecision := decisionTypes[ev.Type]
		if !isDecision || !e.tells(ev) {
			continue
		}
		e.decisions[ev.Type]++
		if sending && conf.PFCP.NodeReports && kind != 0 {
			report := session.SliceReport{EnterpriseID: conf.PFCP.EnterpriseID, Kind: kind, SNSSAI: ev.SNSSAI, SUPI: ev.SUPI, Access: ev.AccessType}
			sending = e.tellService("send a Node Report", func(ctx context.Context) error {
				err := service.ReportNode(ctx, report)
				if errors.Is(err, pfcp.ErrBacklog) { // the other SMFs have it, and get the next
					e.warn("an SMF is too far behind, and misses Node Reports", err)
					return nil
				}
				return err
			})
		}
	}
}

// tellService makes one call, and reports whether it succeeded.
func (e *Engine) tellService(what string, call func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(e.ctx, serviceTimeout)
	defer cancel()
	err := call(ctx)
	if err != nil {
		e.warn("the slice timers could not "+what, err)
	}
	return err == nil
}
