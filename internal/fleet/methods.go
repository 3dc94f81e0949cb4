package fleet

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

const (
	// attemptTimeout bounds one request to a partition's owner, and requestTimeout
	// all of them, which is long enough for a takeover.
	attemptTimeout = 5 * time.Second
	requestTimeout = 15 * time.Second
	// maxRequests is how many requests a partition works on at once.
	maxRequests = 512
)

var errRequestTooLarge = slice.Errorf(slice.Invalid, "the request is too large for a NATS message: split it")

// method is something that a partition's owner does for others, over NATS.
// The client's micro package would need permissions outside the fleet's subjects.
type method[In, Out any] string

type reply[T any] struct {
	Value   T
	Refusal *slice.Error `json:",omitempty"`
	// Failure asks the caller to try again, with whoever owns the partition by then.
	Failure string `json:",omitempty"`
}

type none struct{}

// ofUE is the argument of a method that concerns one UE.
type ofUE[T any] struct {
	SUPI sbi.SUPI
	Arg  T
}

type sessionEnd struct {
	ID    sbi.PDUSessionID
	Cause sbi.Cause
}

// description is a partition's state in brief.
type description struct {
	Owner    string
	Stats    engine.SliceStats
	Sessions map[hostID]int
	Consumed uint64
	Lag      time.Duration
	// NsmfUnfed is that of Stats, which JSON leaves out.
	NsmfUnfed bool `json:",omitempty"`
}

const (
	putUE         method[ofUE[slice.UE], slice.UEStatus]    = "putUE"
	getUE         method[sbi.SUPI, slice.UEStatus]          = "getUE"
	deleteUE      method[sbi.SUPI, none]                    = "deleteUE"
	listUEs       method[engine.UEQuery, engine.UEPage]     = "listUEs"
	syncUEs       method[slice.Batch, none]                 = "syncUEs"
	putSession    method[ofUE[slice.NumberedSession], none] = "putSession"
	deleteSession method[ofUE[sessionEnd], none]            = "deleteSession"
	revoke        method[slice.Revocation, none]            = "revoke"
	authorize     method[ofUE[sbi.SNSSAI], none]            = "authorize"
	listSlices    method[uint64, []slice.Status]            = "listSlices" // as of a revision, at least
	describe      method[none, description]                 = "describe"
	readList      method[listRequest, listPage]             = "readTimers"
	askDue        method[dueQuestion, sbi.Cause]            = "askDue"
)

type handlers map[string]func(context.Context, *nats.Msg)

// serve answers the partition's methods until its term ends.
func (p *partition) serve() error {
	h, e := handlers{}, p.engine
	putUE.handle(h, p, func(ctx context.Context, in ofUE[slice.UE]) (slice.UEStatus, error) {
		return e.PutUE(ctx, in.SUPI, in.Arg)
	})
	getUE.handle(h, p, e.UE)
	deleteUE.handle(h, p, plain(e.DeleteUE))
	listUEs.handle(h, p, e.UEs)
	syncUEs.handle(h, p, plain(e.Sync))
	putSession.handle(h, p, plain(func(ctx context.Context, in ofUE[slice.NumberedSession]) error {
		return e.PutSession(ctx, in.SUPI, in.Arg.ID, in.Arg.Session)
	}))
	deleteSession.handle(h, p, plain(func(ctx context.Context, in ofUE[sessionEnd]) error {
		return e.DeleteSession(ctx, in.SUPI, in.Arg.ID, in.Arg.Cause)
	}))
	revoke.handle(h, p, plain(e.Revoke))
	authorize.handle(h, p, plain(func(ctx context.Context, in ofUE[sbi.SNSSAI]) error { return e.Authorize(ctx, in.SUPI, in.Arg) }))
	listSlices.handle(h, p, p.slicesAsOf)
	describe.handle(h, p, p.describe)
	readList.handle(h, p, func(_ context.Context, in listRequest) (listPage, error) {
		in.Releases = in.Releases && !p.conf.Load().DryRun
		return p.instructions.read(in), nil
	})
	askDue.handle(h, p, p.due)

	prefix, slots := p.link.partitionSubject(p.number, ""), make(chan struct{}, maxRequests)
	return p.link.subscribe(p.ctx, prefix+"*", func(msg *nats.Msg) {
		handle := h[strings.TrimPrefix(msg.Subject, prefix)]
		if handle == nil {
			return
		}
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			ctx, cancel := context.WithTimeout(p.ctx, attemptTimeout)
			defer cancel()
			handle(ctx, msg)
		}()
	})
}

func plain[In any](run func(context.Context, In) error) func(context.Context, In) (none, error) {
	return func(ctx context.Context, in In) (none, error) { return none{}, run(ctx, in) }
}

// refusalOf returns the engine's final no, or nil for any other error.
func refusalOf(err error) *slice.Error {
	if refusal, ok := errors.AsType[*slice.Error](err); ok && refusal.Kind != slice.Unavailable {
		return refusal
	}
	return nil
}

// handle gives no answer from a former owner's state, not even to a read.
func (m method[In, Out]) handle(h handlers, p *partition, run func(context.Context, In) (Out, error)) {
	h[string(m)] = func(ctx context.Context, msg *nats.Msg) {
		var answer reply[Out]
		mark := p.journal.mark()
		in, err := unpack[In](msg.Data)
		if err == nil {
			answer.Value, err = run(ctx, in)
		}
		answer.Refusal = refusalOf(err)
		// Figures are asked for often, and a recent heartbeat is proof enough for them.
		if figures := string(m) == string(describe) && !p.link.cutOff(); answer.Refusal != nil || err == nil && !figures {
			err = p.journal.ownedSince(mark)
		}
		if err != nil {
			answer = reply[Out]{Failure: err.Error()}
		}
		if errors.Is(respond(msg, answer), errTooLarge) {
			_ = respond(msg, reply[Out]{Refusal: &slice.Error{Kind: slice.Invalid, Detail: "the answer is too large for a NATS message: ask for fewer with limit"}})
		}
	}
}

// once makes one attempt.
func (m method[In, Out]) once(ctx context.Context, l *link, partition int, in In) (out Out, err error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	answer, err := ask[reply[Out]](ctx, l, l.partitionSubject(partition, string(m)), in)
	switch {
	case errors.Is(err, errTooLarge):
		return out, errRequestTooLarge
	case errors.Is(err, nats.ErrNoResponders):
		return out, errors.New("no coordinator owns it")
	case err != nil:
		return out, l.explain(err)
	case answer.Failure != "":
		return out, errors.New(answer.Failure)
	case answer.Refusal != nil:
		return out, answer.Refusal
	}
	return answer.Value, nil
}

// call tries until it has an answer or a refusal. Every method may be repeated.
func (m method[In, Out]) call(ctx context.Context, l *link, partition int, in In) (Out, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	for failures := 1; ; failures++ {
		out, err := m.once(ctx, l, partition, in)
		if err == nil || refusalOf(err) != nil {
			return out, err
		}
		if !retry.Sleep(ctx, retry.Pause(failures, rollEvery)) {
			return out, fmt.Errorf("partition %d: %w", partition, err)
		}
	}
}

func (p *partition) slicesAsOf(ctx context.Context, revision uint64) ([]slice.Status, error) {
	v, err := p.registry.atLeast(ctx, revision)
	if err == nil {
		err = p.applySettings(v)
	}
	if err != nil {
		return nil, err
	}
	return p.engine.Slices(ctx)
}

func (p *partition) describe(ctx context.Context, _ none) (description, error) {
	stats, err := p.engine.Stats(ctx)
	p.mu.RLock()
	defer p.mu.RUnlock()
	return description{
		Owner: p.id, Stats: stats, Sessions: maps.Clone(p.table.counts),
		Consumed: p.consumed.Load(), Lag: p.seenUpTo.age(), NsmfUnfed: stats.NsmfUnfed,
	}, err
}
