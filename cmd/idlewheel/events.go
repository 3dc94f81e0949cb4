package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	flushInterval     = 100 * time.Millisecond
	reconnectInterval = 500 * time.Millisecond
)

var errUnreadable = errors.New("an event cannot be read, perhaps from a newer idlewheel")

func init() { commands = append(commands, newEventsCommand) }

// eventsCommand is one run of "idlewheel events".
type eventsCommand struct {
	query  api.EventQuery
	supi   sbi.SUPI
	slice  sbi.SNSSAI
	ue     netip.Addr
	since  time.Time
	asJSON bool

	mu      sync.Mutex // guards the rest, which a ticker flushes
	lines   *bufio.Writer
	table   *text.Table // nil until the first row
	printed bool
}

func newEventsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "events",
		Short: "Print the events of a running instance",
		Long: `Print the events that a running idlewheel has retained, oldest first. With
--follow, go on to print new ones as they happen, also across its restarts.`,
		Example: `  idlewheel events --follow --since 5m
  idlewheel events --type session.idle --slice 1-00000a
  idlewheel events --after 41852 --json`,
	}
	e := &eventsCommand{}
	stateDir := addStateDir(cmd)
	flags := cmd.Flags()
	flags.BoolVarP(&e.query.Follow, "follow", "f", false, "wait for new events")
	flags.Uint64Var((*uint64)(&e.query.After), "after", 0, "only events after this `id`")
	addDuration(cmd, "since", "only events of the last `duration`; 0 for only new ones", func(d time.Duration) { e.since = time.Now().Add(-d) })
	addChoices(cmd, "type", "only these `types`, as in session.idle,session.released; may be repeated", event.Types, &e.query.Types)
	addSubscriberFilters(cmd, &e.supi, &e.ue, &e.slice)
	flags.BoolVar(&e.asJSON, "json", false, "print one JSON object a line")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		e.lines = bufio.NewWriter(cmd.OutOrStdout())
		err := e.run(cmd, api.NewClient(*stateDir))
		if err == nil && !e.printed && !e.asJSON && !e.query.Follow {
			cmd.PrintErrln("No events. Add --follow to wait for some.")
		}
		return errors.Join(err, e.flush())
	}
	return cmd
}

func (e *eventsCommand) run(cmd *cobra.Command, client *api.Client) error {
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	if !e.query.Follow {
		return e.readAcrossGaps(ctx, cmd, client)
	}
	go func() {
		for retry.Sleep(ctx, flushInterval) {
			if e.flush() != nil {
				cancel()
			}
		}
	}()
	if _, err := client.Status(ctx); err != nil {
		return err
	}
	for {
		err := e.readAcrossGaps(ctx, cmd, client)
		if ctx.Err() != nil {
			return nil
		}
		if refusal, ok := errors.AsType[*api.Problem](err); ok && refusal.Status/100 == 4 || errors.Is(err, errUnreadable) {
			return err
		}
		cmd.PrintErrf("The stream has ended. Waiting for idlewheel, to go on after event %d.\n", e.query.After)
		for back := false; !back && retry.Sleep(ctx, reconnectInterval); {
			_, err := client.Status(ctx)
			back = err == nil
		}
	}
}

// readAcrossGaps tells of events that are lost, and goes on after them. For a
// reader that gave --after, and so counts on every event, they are an error.
func (e *eventsCommand) readAcrossGaps(ctx context.Context, cmd *cobra.Command, client *api.Client) error {
	for {
		err := e.read(ctx, client)
		resume := api.ResumeAfter(err)
		if resume <= e.query.After || cmd.Flags().Changed("after") {
			return err
		}
		cmd.PrintErrf("Some events are missing before event %d.\n", resume+1)
		e.query.After = resume
	}
}

// read prints one stream, and leaves query.After at its last event.
func (e *eventsCommand) read(ctx context.Context, client *api.Client) error {
	for line, err := range client.Events(ctx, e.query) {
		if err != nil {
			return err
		}
		var ev event.Event
		if err := json.Unmarshal(line, &ev); err != nil {
			return fmt.Errorf("%w: %w", errUnreadable, err)
		}
		e.query.After = ev.ID
		if e.wants(&ev) {
			e.print(&ev, line)
		}
	}
	return nil
}

func (e *eventsCommand) wants(ev *event.Event) bool {
	return (e.supi == "" || ev.SUPI.Canonical() == e.supi) &&
		(e.slice.IsZero() || ev.SNSSAI == e.slice) &&
		(!e.ue.IsValid() || ev.UEAddress == e.ue || ev.UEPrefix.Contains(e.ue)) &&
		!ev.Time.Before(e.since)
}

// print leaves a failure to write for flush to find.
func (e *eventsCommand) print(ev *event.Event, line []byte) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.printed = true
	if e.asJSON {
		_, _ = e.lines.Write(line)
		_ = e.lines.WriteByte('\n')
		return
	}
	if e.table == nil {
		e.table = text.NewTable(e.lines, "ID", "TIME", "TYPE", "SUPI", "SLICE", "DETAILS")
	}
	e.table.Row(fmt.Sprint(ev.ID), ev.Time.Local().Format("2006-01-02 15:04:05.000"), string(ev.Type),
		string(ev.SUPI), ev.SNSSAI.String(), eventDetails(line))
}

func (e *eventsCommand) flush() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.table != nil {
		if err := e.table.Flush(); err != nil {
			return err
		}
	}
	return e.lines.Flush()
}

// eventDetails returns an event's fields that have no column, as key=value. It
// works from the JSON, so it shows the fields of a newer daemon too.
func eventDetails(line []byte) string {
	var fields map[string]json.RawMessage
	_ = json.Unmarshal(line, &fields) // the caller has parsed it once
	for _, key := range []string{"id", "time", "type", "supi", "snssai", "smf", "cpSeid"} {
		delete(fields, key)
	}
	var details []string
	for _, key := range slices.Sorted(maps.Keys(fields)) {
		value := string(fields[key])
		if !strings.ContainsAny(value, ` =\`) {
			value = strings.ReplaceAll(value, `"`, "")
		}
		details = append(details, key+"="+value)
	}
	return strings.Join(details, " ")
}
