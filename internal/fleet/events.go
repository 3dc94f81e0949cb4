package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
)

// eventMessage is a chunk of events, and the place in a journal that it came from, if any.
type eventMessage struct {
	commit, index uint64
	event.Chunk
}

func (m eventMessage) pack() []byte {
	return append(appendUints(nil, m.commit, m.index, uint64(m.Count)), m.Data...)
}

func parseEventMessage(data []byte) (eventMessage, error) {
	d := decoder{rest: data}
	m := eventMessage{commit: d.uint(), index: d.uint()}
	count := d.uint()
	m.Count, m.Data = int(count), d.rest
	if count == 0 || count > event.ChunkEvents {
		return m, errDamaged
	}
	return m, nil
}

// lastID gives the events of a message the IDs that end at a multiple of its
// sequence number. They grow, and are the same for every reader.
func lastID(seq uint64) event.ID { return event.ID(seq * event.ChunkEvents) }

// eventWriter copies a partition's committed events to the fleet's log, once
// each, even when an old and a new owner both try. JetStream's own check for
// repeats looks back two minutes, and a partition may lack an owner for longer.
type eventWriter struct {
	link    *link
	stream  stream
	subject string
	last    uint64 // the subject's last message, as far as we know
}

func newEventWriter(l *link, y *layout, partition int) *eventWriter {
	return &eventWriter{link: l, stream: y.events, subject: l.subject("events", strconv.Itoa(partition))}
}

// resume publishes what a former owner may have committed and not published.
func (w *eventWriter) resume(ctx context.Context, commit uint64, chunks []event.Chunk) error {
	if err := w.publish(ctx, commit, chunks); err != nil {
		return err
	}
	return w.link.insist(ctx, "read the event log", func() error {
		newest, err := w.stream.last(ctx, w.subject)
		if err == nil {
			w.last = newest.Sequence
		}
		return err
	})
}

func (w *eventWriter) publish(ctx context.Context, commit uint64, chunks []event.Chunk) error {
	for i, c := range chunks {
		m := eventMessage{commit: commit, index: uint64(i), Chunk: c}
		if err := w.link.insist(ctx, "publish events", func() error { return w.try(ctx, m) }); err != nil {
			return err
		}
	}
	if len(chunks) > 0 {
		w.link.wakeReaders()
	}
	return nil
}

// wakeReaders says that the log has grown. Readers that miss it look again soon.
func (l *link) wakeReaders() { _ = l.nc.Publish(l.subject("wake"), nil) }

func (w *eventWriter) try(ctx context.Context, m eventMessage) error {
	for data := m.pack(); ; {
		seq, err := w.link.publish(ctx, w.subject, data, jetstream.WithExpectLastSequencePerSubject(w.last))
		if err == nil {
			w.last = seq
			return nil
		}
		newest, lookErr := w.stream.last(ctx, w.subject)
		if lookErr != nil || newest.Sequence == w.last {
			return err
		}
		if seen, err := parseEventMessage(newest.Data); err == nil && (seen.commit > m.commit || seen.commit == m.commit && seen.index >= m.index) {
			return nil
		}
		w.last = newest.Sequence
	}
}

const forwardedCursor = "fleet-events"

// forwardEvents copies the outcomes of the host's releases to the fleet's log.
func (a *Agent) forwardEvents(ctx context.Context) error {
	after, _, err := a.store.Cursor(ctx, forwardedCursor)
	if err != nil {
		return err
	}
	for saved := time.Now(); ; {
		entries, err := a.store.Read(ctx, after)
		if gone, ok := errors.AsType[*event.GoneError](err); ok {
			after = gone.Dropped
			continue
		}
		if err != nil {
			return err
		}
		for _, e := range entries {
			after = e.ID
			outcome := e.Is(event.SessionReleaseCompleted) || e.Is(event.SessionReleaseFailed) || e.Is(event.SessionReleaseRehearsed)
			if outcome {
				if err := a.forward(ctx, e); err != nil {
					return err
				}
			}
			if outcome || time.Since(saved) > time.Second {
				saved = time.Now()
				a.saveCursor(ctx, forwardedCursor, after)
			}
		}
	}
}

// forward leaves it to JetStream to drop the repeat that a lost answer or a kill causes.
func (a *Agent) forward(ctx context.Context, entry event.Entry) error {
	var e event.Event
	if err := json.Unmarshal(entry.AppendJSON(nil), &e); err != nil {
		a.link.warn("cannot copy an event to the fleet's log", err)
		return nil
	}
	once := jetstream.WithMsgID(fmt.Sprint(a.host, e.ID, e.Time.UnixMicro()))
	e.ID = 0
	var packer event.Packer
	packer.Add(&e)
	data := eventMessage{Chunk: packer.Chunks()[0]}.pack()
	defer a.link.wakeReaders()
	_, err := a.link.store(ctx, "copy an event to the fleet's log", a.link.subject("events", a.host.String()), data, once)
	return err
}

// eventLog reads the fleet's events. With cursors, it is an event.Log.
type eventLog struct {
	link   *link
	layout *layout

	mu    sync.Mutex
	grown chan struct{} // closed and replaced when some partition has published
}

func newEventLog(l *link, y *layout) (*eventLog, error) {
	log := &eventLog{link: l, layout: y, grown: make(chan struct{})}
	_, err := l.nc.Subscribe(l.subject("wake"), func(*nats.Msg) {
		log.mu.Lock()
		defer log.mu.Unlock()
		close(log.grown)
		log.grown = make(chan struct{})
	})
	return log, err
}

func (g *eventLog) Bounds(ctx context.Context) (event.Bounds, error) {
	if g.link.cutOff() {
		return event.Bounds{}, errCutOff
	}
	state, err := g.layout.events.state(ctx)
	if err != nil {
		return event.Bounds{}, g.link.explain(err)
	}
	return event.Bounds{Dropped: lastID(max(state.FirstSeq, 1) - 1), Last: lastID(state.LastSeq)}, nil
}

// Read sits out an election among the NATS servers before it gives up.
func (g *eventLog) Read(ctx context.Context, after event.ID) ([]event.Entry, error) {
	const patience = 20 * time.Second
	for answered := time.Now(); ; {
		g.mu.Lock()
		grown := g.grown
		g.mu.Unlock()
		entries, err := g.read(ctx, after)
		_, gone := errors.AsType[*event.GoneError](err)
		switch {
		case len(entries) > 0:
			return entries, nil
		case err == nil:
			answered = time.Now()
		case gone || errors.Is(err, errDamaged) || time.Since(answered) > patience:
			return nil, err
		}
		select {
		case <-grown:
		case <-time.After(retry.Pause(10, time.Second)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (g *eventLog) read(ctx context.Context, after event.ID) (entries []event.Entry, err error) {
	const maxMessages = 64
	first := uint64(after)/event.ChunkEvents + 1
	for seq := first; seq < first+maxMessages && len(entries) < event.ChunkEvents/2; seq++ {
		raw, err := timed(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) { return g.layout.events.GetMsg(ctx, seq) })
		if errors.Is(err, jetstream.ErrMsgNotFound) && len(entries) == 0 {
			bounds, err := g.Bounds(ctx)
			if err != nil {
				return nil, err
			}
			return nil, bounds.Check(after)
		}
		if err != nil {
			return entries, err
		}
		m, err := parseEventMessage(raw.Data)
		if err == nil {
			entries, err = event.Unpack(entries, m.Data, lastID(seq)-event.ID(m.Count)+1, after)
		}
		if err != nil {
			return entries, fmt.Errorf("message %d of %s: %w", seq, g.layout.events.name, errDamaged)
		}
	}
	return entries, nil
}
