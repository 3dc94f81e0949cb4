package fleet

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

const (
	// format is the version of everything that a fleet stores and exchanges.
	format        = "1"
	formatKey     = "idlewheel.format"
	partitionsKey = "idlewheel.partitions"
	// birthKey holds a random text that tells a fleet from an earlier one of its name.
	birthKey = "idlewheel.birth"

	defaultPartitions = 16
	defaultReplicas   = 3
	// sharedStreams is how many a fleet has beside the two of each partition.
	sharedStreams = 5
	// maxMessage keeps every message within a server's default limit of 1 MiB.
	maxMessage = 900 << 10
	// maxBacklog bounds a partition's unread messages. Beyond it, hosts keep theirs.
	maxBacklog = 250_000
	// memberTTL is how long a coordinator counts as alive after a heartbeat.
	memberTTL = 3 * time.Second
	// orderTTL is how long an order waits for a host that is away.
	orderTTL = time.Hour

	errCodeNotClustered jetstream.ErrorCode = 10074
)

// errIncompatible marks a fleet that this process must leave alone.
var errIncompatible = errors.New("the fleet's streams are left untouched")

// errBroken marks streams that cannot be read, or no longer fit together.
var errBroken = errors.New("restore the fleet's streams from a backup, or delete them all; hosts then state their sessions again, and AMFs must resynchronise")

// stream is a handle that is safe for concurrent use.
type stream struct {
	jetstream.Stream
	name string
}

// layout is a fleet's streams, which all exist.
type layout struct {
	registry stream   // hosts and slice settings: the newest message of each
	members  stream   // the coordinators' heartbeats
	events   stream   // the event log
	cursors  stream   // the webhooks' places in it
	orders   stream   // from coordinators to hosts
	changes  []stream // from hosts to each partition
	journals []stream // each partition's state
}

func (y *layout) partitions() int { return len(y.changes) }

func (y *layout) partitionOf(supi []byte) int { return partitionOf(supi, y.partitions()) }

func partitionOf(supi []byte, partitions int) int {
	return int(xxhash.Sum64(supi) % uint64(partitions))
}

func (l *link) changesSubject(partition int) string {
	return l.subject("changes", strconv.Itoa(partition))
}

func (l *link) journalSubject(partition int) string {
	return l.subject("state", strconv.Itoa(partition))
}

func (l *link) partitionSubject(partition int, method string) string {
	return l.subject("partition", strconv.Itoa(partition), method)
}

func (l *link) hostSubject(host hostID) string { return l.subject("registry", "host", host.String()) }

func (l *link) idleSubject(host hostID) string { return l.subject("idle", host.String()) }

// setUp opens the fleet's streams, and creates those that are missing.
func (l *link) setUp(ctx context.Context) (*layout, error) {
	if !l.nc.IsConnected() {
		return nil, errNotConnected
	}
	var major, minor int
	if _, err := fmt.Sscanf(l.nc.ConnectedServerVersion(), "%d.%d", &major, &minor); err == nil && major == 2 && minor < 10 {
		return nil, fmt.Errorf("%w: the server is NATS %d.%d, and idlewheel needs 2.10 or later", errIncompatible, major, minor)
	}
	if limit := l.nc.MaxPayload(); limit < 1<<20 {
		return nil, fmt.Errorf("%w: the server's max_payload is %d, and idlewheel needs the default of 1MB", errIncompatible, limit)
	}
	acct, err := l.account(ctx)
	if err != nil {
		return nil, err
	}
	var y layout
	n, err := l.openRegistry(ctx, &y.registry, acct)
	if err != nil {
		return nil, err
	}
	y.changes, y.journals = make([]stream, n), make([]stream, n)

	var group errgroup.Group
	group.SetLimit(16)
	open := func(into *stream, name, subject string, share float64, conf jetstream.StreamConfig) {
		conf.Subjects, conf.Replicas = []string{subject}, cmp.Or(l.conf.NATS.Replicas, y.registry.CachedInfo().Config.Replicas)
		group.Go(func() (err error) {
			*into, err = l.open(ctx, name, func(name string) (jetstream.Stream, error) { return l.create(ctx, name, conf, acct, share) })
			return err
		})
	}
	// The shares are of an account that has limits. With the registry's they leave a little over.
	open(&y.members, "members", l.subject("members", "*"), 0.01, jetstream.StreamConfig{MaxMsgsPerSubject: 1, MaxAge: memberTTL})
	open(&y.events, "events", l.subject("events", "*"), 0.25, jetstream.StreamConfig{MaxAge: l.conf.Events.Retention, MaxBytes: l.conf.Events.MaxSize})
	open(&y.cursors, "cursors", l.subject("cursors", "*"), 0.01, jetstream.StreamConfig{MaxMsgsPerSubject: 1})
	open(&y.orders, "orders", l.subject("orders", "*"), 0.02, jetstream.StreamConfig{MaxAge: orderTTL})
	for p := range n {
		open(&y.changes[p], "changes-"+strconv.Itoa(p), l.changesSubject(p), 0.15/float64(n), jetstream.StreamConfig{MaxMsgs: maxBacklog, Discard: jetstream.DiscardNew})
		open(&y.journals[p], "state-"+strconv.Itoa(p), l.journalSubject(p), 0.5/float64(n), jetstream.StreamConfig{Discard: jetstream.DiscardNew})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return &y, nil
}

// openRegistry opens the stream that makes a fleet, and returns the number of its partitions.
func (l *link) openRegistry(ctx context.Context, into *stream, acct account) (partitions int, err error) {
	asked := l.conf.NATS.Partitions
	*into, err = l.open(ctx, "registry", func(name string) (jetstream.Stream, error) {
		n := cmp.Or(asked, max(min(defaultPartitions, acct.mostPartitions()), 1))
		if acct.Limits.MaxStreams > 0 && n > acct.mostPartitions() {
			return nil, fmt.Errorf("%d partitions need %d streams, and the account's max_streams leaves %d: raise that, or lower nats.partitions",
				n, sharedStreams+2*n, acct.Limits.MaxStreams-acct.Streams)
		}
		conf := jetstream.StreamConfig{
			Subjects: []string{l.subject("registry", ">")}, Replicas: cmp.Or(l.conf.NATS.Replicas, defaultReplicas),
			MaxMsgsPerSubject: 1, Discard: jetstream.DiscardNew,
			Metadata: map[string]string{partitionsKey: strconv.Itoa(n), birthKey: rand.Text()},
		}
		s, err := l.create(ctx, name, conf, acct, 0.02)
		if codeOf(err) == errCodeNotClustered && l.conf.NATS.Replicas == 0 {
			conf.Replicas = 1
			return l.create(ctx, name, conf, acct, 0.02)
		}
		return s, err
	})
	if err != nil {
		return 0, err
	}
	n, err := strconv.ParseUint(into.CachedInfo().Config.Metadata[partitionsKey], 10, 16)
	switch {
	case err != nil || n == 0:
		return 0, fmt.Errorf("%w: %s does not say how many partitions there are; choose another nats.name", errIncompatible, into.name)
	case asked != 0 && asked != int(n):
		return 0, fmt.Errorf("%w: it was created with %d partitions, which cannot change; remove nats.partitions, or choose another nats.name", errIncompatible, n)
	}
	return int(n), nil
}

// open never changes a stream that exists, so an operator's own tuning stays.
func (l *link) open(ctx context.Context, suffix string, create func(name string) (jetstream.Stream, error)) (stream, error) {
	name := l.name + "-" + suffix
	find := func(ctx context.Context) (jetstream.Stream, error) { return l.js.Stream(ctx, name) }
	s, err := timed(ctx, find)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		s, err = create(name)
	}
	if errors.Is(err, jetstream.ErrStreamNameAlreadyInUse) { // another process was quicker
		s, err = timed(ctx, find)
	}
	if err != nil {
		return stream{}, fmt.Errorf("%s: %w", name, err)
	}
	if found := s.CachedInfo().Config.Metadata[formatKey]; found != format {
		return stream{}, fmt.Errorf("%w: %s has the format %q, and this idlewheel reads %q; run the version that made it, or choose another nats.name",
			errIncompatible, name, found, format)
	}
	return stream{Stream: s, name: name}, nil
}

func (l *link) create(ctx context.Context, name string, conf jetstream.StreamConfig, acct account, share float64) (jetstream.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, 3*callTimeout)
	defer cancel()
	if conf.Metadata == nil {
		conf.Metadata = map[string]string{}
	}
	wanted := conf.MaxBytes
	conf.Name, conf.MaxBytes, conf.Metadata[formatKey] = name, acct.bound(conf, share), format
	s, err := l.js.CreateStream(ctx, conf)
	if err != nil {
		return nil, fmt.Errorf("create it with %d replicas (nats.replicas): %w", conf.Replicas, err)
	}
	if conf.MaxBytes < wanted {
		l.log.Warn("the account's limits leave the event log less room than events.maxSize", "stream", name, "bytes", conf.MaxBytes)
	}
	return s, nil
}

// info asks the stream's leader where it stands.
func (s stream) info(ctx context.Context) (*jetstream.StreamInfo, error) {
	return timed(ctx, func(ctx context.Context) (*jetstream.StreamInfo, error) { return s.Info(ctx) })
}

func (s stream) state(ctx context.Context) (jetstream.StreamState, error) {
	info, err := s.info(ctx)
	if err != nil {
		return jetstream.StreamState{}, err
	}
	return info.State, nil
}

// last returns the newest message on a subject, or an empty one with sequence zero.
func (s stream) last(ctx context.Context, subject string) (*jetstream.RawStreamMsg, error) {
	msg, err := timed(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		return s.GetLastMsgForSubject(ctx, subject)
	})
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return &jetstream.RawStreamMsg{}, nil
	}
	return msg, err
}

// dropUpTo removes the messages up to and including a sequence number.
func (s stream) dropUpTo(ctx context.Context, seq uint64) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return s.Purge(ctx, jetstream.WithPurgeSequence(seq+1))
}

// errEnough ends a follow without an error.
var errEnough = errors.New("enough")

// follow gives fn a stream's messages from a sequence number on, in order and
// once each, through any outage, until fn fails or the context ends.
func (l *link) follow(ctx context.Context, s stream, from uint64, subjects []string, fn func(seq uint64, data []byte) error) error {
	var stopped error
	take := func(seq uint64, data []byte) bool {
		if seq >= from {
			from, stopped = seq+1, fn(seq, data)
		}
		return stopped == nil
	}
	err := l.insist(ctx, "read "+s.name, func() error { return s.pull(ctx, from, subjects, take) })
	if err != nil || errors.Is(stopped, errEnough) {
		return err
	}
	return stopped
}

// pull reads through one short-lived consumer. It needs no acknowledgements,
// since each reader keeps its place with the state that the messages led to. The
// client's ordered consumer would replace it silently, in calls of up to 10 s
// that no context can end, and a takeover cannot wait for those.
func (s stream) pull(ctx context.Context, from uint64, subjects []string, take func(uint64, []byte) bool) error {
	consumer, err := timed(ctx, func(ctx context.Context) (jetstream.Consumer, error) {
		return s.CreateConsumer(ctx, jetstream.ConsumerConfig{
			DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: max(from, 1), FilterSubjects: subjects,
			AckPolicy: jetstream.AckNonePolicy, MemoryStorage: true, Replicas: 1, InactiveThreshold: 15 * time.Second,
		})
	})
	if err != nil {
		return err
	}
	// A bound on bytes alone would make the client allocate room for a million messages.
	window := jetstream.PullMaxMessagesWithBytesLimit(1024, 2*maxMessage)
	messages, err := consumer.Messages(window, jetstream.PullExpiry(5*time.Second), jetstream.PullHeartbeat(time.Second))
	if err != nil {
		return err
	}
	defer messages.Stop()
	defer context.AfterFunc(ctx, messages.Stop)()
	for next := uint64(1); ; next++ {
		msg, err := messages.Next()
		if err != nil {
			return err
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		if meta.Sequence.Consumer != next {
			return errors.New("a message was lost on the way")
		}
		if !take(meta.Sequence.Stream, msg.Data()) {
			return nil
		}
	}
}
