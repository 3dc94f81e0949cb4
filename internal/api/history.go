package api

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	historyLength = 20
	// The log has no index, so it is searched from its end, a stretch at a time.
	historyStretch = 100_000
	historyBudget  = 10 * time.Second
)

// history returns the latest events that name a subscriber, and a note if there
// may be others. A brief search reads only the last stretch of the log.
func history(ctx context.Context, log event.Log, who session.Who, brief bool) (events []PastEvent, note string) {
	events = []PastEvent{}
	if log == nil {
		return events, "this host's events go to its fleet: read them on a coordinator"
	}
	ctx, cancel := context.WithTimeout(ctx, historyBudget)
	defer cancel()
	bounds, err := log.Bounds(ctx)
	for end := bounds.Last; err == nil && end > bounds.Dropped && len(events) == 0; {
		start := end - min(historyStretch, end-bounds.Dropped)
		events, err = search(ctx, log, start, end, who, events)
		end = start
		if brief {
			break
		}
	}
	if err != nil {
		note = fmt.Sprintf("the event log was not searched to its start: %v", err)
	}
	return events, note
}

// search appends the last few events that name who, of those above start and up to end.
func search(ctx context.Context, log event.Log, start, end event.ID, who session.Who, events []PastEvent) ([]PastEvent, error) {
	hint := hintOf(who)
	var line []byte
	for at := start; at < end; {
		entries, err := log.Read(ctx, at)
		if err != nil {
			return events, err
		}
		for _, entry := range entries {
			at, line = entry.ID, entry.AppendJSON(line[:0])
			if at > end || !bytes.Contains(line, hint) {
				continue
			}
			var e event.Event
			if err := json.Unmarshal(line, &e); err == nil && names(&e, who) {
				events = append(events[max(len(events)-historyLength+1, 0):], PastEvent{e})
			}
		}
	}
	return events, ctx.Err()
}

// hintOf returns text that each event about who holds, so that few need decoding.
func hintOf(who session.Who) []byte {
	switch {
	case who.SEID != 0:
		return fmt.Appendf(nil, `Seid":"%s"`, who.SEID)
	case who.UEAddress.Is4():
		return fmt.Appendf(nil, `"ueAddress":"%s"`, who.UEAddress)
	case who.UEAddress.Is6():
		network, _ := who.UEAddress.Prefix(64)
		return bytes.TrimRight(fmt.Appendf(nil, `"uePrefix":"%s`, network.Addr()), ":")
	}
	plain := bytes.IndexFunc([]byte(who.SUPI+`"`), func(r rune) bool { return r == '"' || r == '\\' || r < ' ' || r > '~' })
	return fmt.Appendf(nil, `"supi":"%s`, who.SUPI[:plain])
}

func names(e *event.Event, who session.Who) bool {
	holds := func(prefix netip.Prefix) bool { return prefix.IsValid() && prefix.Contains(who.UEAddress) }
	return who.SUPI != "" && e.SUPI == who.SUPI ||
		who.SEID != 0 && (e.UPSEID == who.SEID || e.CPSEID == who.SEID) ||
		who.UEAddress.IsValid() && (e.UEAddress == who.UEAddress || holds(e.UEPrefix))
}
