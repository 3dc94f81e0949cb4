package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/retry"
)

const (
	// callTimeout bounds one exchange with NATS. Whatever fails is tried again.
	callTimeout = 2 * time.Second
	maxPause    = 500 * time.Millisecond
)

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9_-]{1,32}$`)

	errNotConnected = errors.New("not connected to NATS")
	errCutOff       = errors.New("this coordinator reaches no quorum of the NATS servers: ask another")
)

// link is a connection to a fleet's NATS. It reconnects for ever.
type link struct {
	nc       *nats.Conn
	js       jetstream.JetStream
	conf     *config.Config
	name     string
	log      *slog.Logger
	complain rate.Sometimes

	stored  moment // when a write was sent that a quorum then took
	refused moment // when a write found the account full
	crowded moment // when the account was seen to be over half full
}

// moment is when something last happened. It is safe for concurrent use.
type moment struct{ atomic.Pointer[time.Time] }

func (m *moment) set(t time.Time) { m.Store(&t) }

// age is a very long time until the first set.
func (m *moment) age() time.Duration {
	if t := m.Load(); t != nil {
		return time.Since(*t)
	}
	return math.MaxInt64
}

// Check returns the error with which a host would refuse these settings, or its
// stored id. It contacts no server.
func Check(conf *config.Config) error {
	if conf.NATS.URL == "" {
		return nil
	}
	if _, err := readHostID(conf.StateDir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	_, err := credentials(conf.NATS)
	return err
}

// credentials checks the settings, and returns the options that they give.
func credentials(conf config.NATS) (opts []nats.Option, err error) {
	if conf.Name != "" && !validName.MatchString(conf.Name) {
		return nil, fmt.Errorf("nats.name: %q is not a fleet's name: use up to 32 letters, digits, - and _", conf.Name)
	}
	if conf.CredentialsFile != "" {
		if _, err := os.ReadFile(conf.CredentialsFile); err != nil {
			return nil, fmt.Errorf("nats.credentialsFile: %w", err)
		}
		opts = append(opts, nats.UserCredentials(conf.CredentialsFile))
	}
	tlsConf, err := conf.TLS.Load()
	if err != nil {
		return nil, fmt.Errorf("nats.tls: %w", err)
	}
	if tlsConf != nil {
		opts = append(opts, nats.Secure(tlsConf))
	}
	return opts, nil
}

// dial fails only on settings that cannot work. It does not wait for a server.
func dial(conf *config.Config, role string, log *slog.Logger) (*link, error) {
	opts, err := credentials(conf.NATS)
	if err != nil {
		return nil, err
	}
	l := &link{conf: conf, name: cmp.Or(conf.NATS.Name, "idlewheel"), log: log, complain: rate.Sometimes{Interval: 10 * time.Second}}
	unreachable := rate.Sometimes{Interval: 30 * time.Second}
	opts = append(opts,
		nats.Name(l.name+" "+role),
		nats.CustomInboxPrefix(l.subject("inbox")), // so that one permission covers the fleet
		nats.RetryOnFailedConnect(true),
		nats.MaxReconnects(-1),
		nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(250*time.Millisecond),
		nats.ReconnectJitter(100*time.Millisecond, 100*time.Millisecond),
		nats.ReconnectBufSize(-1), // a request fails at once, and does not go out late
		nats.PingInterval(2*time.Second),
		nats.FlusherTimeout(2*callTimeout),
		nats.NoCallbacksAfterClientClose(),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) { log.Warn("lost the connection to NATS", "error", err) }),
		nats.ReconnectHandler(func(nc *nats.Conn) { log.Info("connected to NATS", "server", nc.ConnectedAddr()) }),
		nats.ReconnectErrHandler(func(_ *nats.Conn, err error) {
			unreachable.Do(func() { log.Warn("cannot reach NATS: check nats.url, the credentials and TLS", "error", err) })
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { l.warn("NATS reports an error", err) }),
	)
	l.nc, err = nats.Connect(conf.NATS.URL, opts...)
	if err != nil {
		return nil, fmt.Errorf("connect to NATS: %w", err)
	}
	l.js, err = jetstream.New(l.nc)
	if err != nil {
		l.nc.Close()
		return nil, fmt.Errorf("use JetStream: %w", err)
	}
	return l, nil
}

func (l *link) subject(tokens ...string) string { return l.name + "." + strings.Join(tokens, ".") }

// warn logs at a limited rate, since an outage fails everything at once.
func (l *link) warn(msg string, err error) {
	l.complain.Do(func() { l.log.Warn(msg, "error", l.explain(err)) })
}

func (l *link) explain(err error) error {
	switch {
	case !l.nc.IsConnected() && l.nc.LastError() != nil:
		return fmt.Errorf("%w: %w", errNotConnected, l.nc.LastError())
	case !l.nc.IsConnected():
		return errNotConnected
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, jetstream.ErrJetStreamNotEnabled), errors.Is(err, jetstream.ErrJetStreamNotEnabledForAccount):
		return fmt.Errorf("%w: is JetStream enabled (nats-server -js), and does it have a quorum?", err)
	}
	return explainLimit(err)
}

// cutOff reports whether a coordinator's writes have stopped reaching a quorum.
// That is so before its heartbeat expires. The servers that it still reaches may
// go on answering reads, from a state that the others have left behind.
func (l *link) cutOff() bool {
	return l.stored.Load() != nil && l.stored.age() > memberTTL-2*beatEvery && !l.full()
}

// timed runs one exchange with NATS. The client's default timeout would not do:
// it yields to a caller's longer deadline, which one lost request would use up.
func timed[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return call(ctx)
}

// insist repeats an exchange until it succeeds or the context ends.
func (l *link) insist(ctx context.Context, what string, try func() error) error {
	if !retry.Until(ctx, maxPause, try, func(err error) { l.warn("cannot "+what+"; trying again", err) }) {
		return context.Cause(ctx)
	}
	return nil
}

// subscribe has the client call handle for each message, one at a time, until the context ends.
func (l *link) subscribe(ctx context.Context, subject string, handle nats.MsgHandler) error {
	sub, err := l.nc.Subscribe(subject, handle)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = sub.Unsubscribe() }) // it fails only on a closed connection
	}
	return err
}

// publish stores a message, and returns its sequence number.
func (l *link) publish(ctx context.Context, subject string, data []byte, opts ...jetstream.PublishOpt) (uint64, error) {
	sent := time.Now()
	ack, err := timed(ctx, func(ctx context.Context) (*jetstream.PubAck, error) { return l.js.Publish(ctx, subject, data, opts...) })
	if noRoom(err) {
		l.refused.set(sent)
	}
	if err != nil {
		return 0, err
	}
	l.stored.set(sent)
	return ack.Sequence, nil
}

// store is publish that waits out an outage.
func (l *link) store(ctx context.Context, what, subject string, data []byte, opts ...jetstream.PublishOpt) (seq uint64, err error) {
	err = l.insist(ctx, what, func() (err error) {
		seq, err = l.publish(ctx, subject, data, opts...)
		return err
	})
	return seq, err
}

// offer drops what a channel has no room for.
func offer[T any](c chan<- T, v T) {
	select {
	case c <- v:
	default:
	}
}

// signal wakes the reader of a channel that holds one token.
func signal(c chan<- struct{}) { offer(c, struct{}{}) }
