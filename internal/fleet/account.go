package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/idlewheel/idlewheel/internal/retry"
)

// A full account refuses every write, also the commits after which a coordinator
// would drop what they replace. So room is made first, by what costs least:
//
//   - Each partition drops the hosts' messages that it has read into memory.
//   - For a minute, hosts send a message only when the last has been dropped, and
//     the journals keep as little history as they can.
//   - If that is not enough, the oldest events go.

const (
	errCodeAccountFull jetstream.ErrorCode = 10002
	errCodeServerFull  jetstream.ErrorCode = 10023

	// assumedStorage is shared out where an account demands bounds and has none itself.
	assumedStorage = 1 << 30
	// spareEventsFor is how long the account may be full before events are dropped.
	spareEventsFor = 8 * time.Second

	moreRoom = "raise the account's max_file or the servers' max_file_store"
)

// remedies are for the limits that an account or a server may have.
var remedies = map[jetstream.ErrorCode]string{
	errCodeAccountFull: moreRoom,
	errCodeServerFull:  moreRoom,
	10026:              "raise the account's max_consumers to two for each partition and one for each host",
	10027:              "raise the account's max_streams to five, and two more for each partition",
	10047:              moreRoom + ", or lower events.maxSize",
	10077:              "if the stream is full, see that a coordinator runs, or raise the stream's max_bytes",
}

func codeOf(err error) jetstream.ErrorCode {
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok {
		return refusal.ErrorCode
	}
	return 0
}

func noRoom(err error) bool {
	return codeOf(err) == errCodeAccountFull || codeOf(err) == errCodeServerFull
}

func explainLimit(err error) error {
	if remedy, ok := remedies[codeOf(err)]; ok {
		return fmt.Errorf("%w: %s", err, remedy)
	}
	return err
}

// full reports whether writes are being refused for lack of room.
func (l *link) full() bool { return l.refused.age() < 3*maxPause }

// tight reports whether room is scarce.
func (l *link) tight() bool { return min(l.refused.age(), l.crowded.age()) < time.Minute }

// account is the limits that the fleet's streams live under, and their use.
type account struct {
	jetstream.Tier
	tiered bool // its limit counts a stream once, and not once for each replica
}

func (l *link) account(ctx context.Context) (account, error) {
	info, err := timed(ctx, l.js.AccountInfo)
	if err != nil {
		return account{}, fmt.Errorf("read the account's limits: %w", err)
	}
	for _, replicas := range []int{cmp.Or(l.conf.NATS.Replicas, defaultReplicas), 1} {
		if tier, ok := info.Tiers["R"+strconv.Itoa(replicas)]; ok {
			return account{tier, true}, nil
		}
	}
	return account{Tier: info.Tier}, nil
}

// mostPartitions returns how many partitions a new fleet has room for.
func (a account) mostPartitions() int {
	if a.Limits.MaxStreams <= 0 {
		return defaultPartitions
	}
	return (a.Limits.MaxStreams - a.Streams - sharedStreams) / 2
}

// bound returns a new stream's most bytes: at most its share of the account, if
// it wants a bound or must have one.
func (a account) bound(conf jetstream.StreamConfig, share float64) int64 {
	storage, bound := a.Limits.MaxStore, conf.MaxBytes
	switch {
	case bound <= 0 && !a.Limits.MaxBytesRequired:
		return bound
	case storage > 0 && !a.tiered:
		storage /= int64(conf.Replicas)
	case storage <= 0 && bound <= 0:
		storage = assumedStorage
	}
	for _, limit := range []int64{int64(float64(storage) * share), a.Limits.StoreMaxStreamBytes} {
		if limit > 0 && (bound <= 0 || limit < bound) {
			bound = limit
		}
	}
	return bound
}

// watchAccount notices that room is getting scarce, and drops old events as a last resort.
func (c *Coordinator) watchAccount() {
	for roomAt := time.Now(); retry.Sleep(c.ctx, tidyEvery); {
		if a, err := c.link.account(c.ctx); err == nil && a.Limits.MaxStore > 0 && a.Store > uint64(a.Limits.MaxStore/2) {
			c.link.crowded.set(time.Now())
		}
		if !c.link.full() {
			roomAt = time.Now()
		}
		if time.Since(roomAt) < spareEventsFor {
			continue
		}
		roomAt = time.Now()
		log, err := c.layout.events.state(c.ctx)
		if err == nil && log.Msgs > 0 && c.layout.events.dropUpTo(c.ctx, (log.FirstSeq+log.LastSeq)/2) == nil {
			c.link.log.Error("JetStream is full, so the older half of the event log was dropped: " + moreRoom)
		}
	}
}

// makeRoom drops the messages that the partition holds in memory, while the
// account is full. Should its term end before they are committed, the next owner
// finds them missing, and has the hosts state their sessions again.
func (p *partition) makeRoom() error {
	for dropped := uint64(0); retry.Sleep(p.ctx, rollEvery); {
		if read := p.received.Load(); p.link.full() && read > dropped && p.changes.dropUpTo(p.ctx, read) == nil {
			dropped = read
		}
	}
	return context.Cause(p.ctx)
}
