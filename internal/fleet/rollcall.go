package fleet

import (
	"context"
	"maps"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
)

const (
	// rollEvery is also the most that a healthy fleet delays a deregistration.
	rollEvery = 200 * time.Millisecond
	// behindAfter is the lag from which a host is shown as behind.
	behindAfter = 2 * time.Second
)

// rollCall asks each host to answer once it has published all that has happened
// so far. The time of the call travels in the reply subject, so hosts need no clock.
type rollCall struct {
	// Timers says where the lists of the caller's partitions end.
	Timers map[int]listPosition
}

type rollAnswer struct {
	Host hostID
	Life life
	// Marks holds the host's last message to each partition.
	Marks []uint64

	calledAt time.Time
}

// roll keeps each host's answer to the latest call that it has answered.
type roll struct {
	link  *link
	inbox string
	began time.Time

	mu      sync.Mutex
	answers map[hostID]rollAnswer
}

// newRoll calls news after each answer.
func newRoll(l *link, partitions int, news func()) (*roll, error) {
	r := &roll{link: l, inbox: l.nc.NewInbox() + ".", began: time.Now(), answers: map[hostID]rollAnswer{}}
	_, err := l.nc.Subscribe(r.inbox+"*", func(msg *nats.Msg) {
		offset, errSubject := strconv.ParseInt(strings.TrimPrefix(msg.Subject, r.inbox), 10, 64)
		a, err := unpack[rollAnswer](msg.Data)
		if errSubject != nil || err != nil || len(a.Marks) != partitions {
			return // such as the server's notice that no host listens
		}
		a.calledAt = r.began.Add(time.Duration(offset))
		r.mu.Lock()
		if a.calledAt.After(r.answers[a.Host].calledAt) {
			r.answers[a.Host] = a
		}
		r.mu.Unlock()
		news()
	})
	return r, err
}

func (r *roll) call(call rollCall) error {
	data, err := pack(call)
	if err != nil {
		return err
	}
	return r.link.nc.PublishRequest(r.link.subject("roll"), r.inbox+strconv.FormatInt(int64(time.Since(r.began)), 10), data)
}

func (r *roll) latest() map[hostID]rollAnswer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.answers)
}

// lag returns how long ago the host was last known to have published everything.
func (r *roll) lag(host hostID, e hostEntry) (lag time.Duration, current bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	a, answered := r.answers[host]
	if !answered {
		return time.Since(e.known), false
	}
	lag = time.Since(a.calledAt)
	return lag, lag < behindAfter && a.Life == e.life
}

// answerRolls also offers each partition's follower the end of its list.
func (a *Agent) answerRolls(ctx context.Context, ends []chan listPosition) error {
	calls := make(chan *nats.Msg, 256)
	err := a.link.subscribe(ctx, a.link.subject("roll"), func(msg *nats.Msg) {
		call, err := unpack[rollCall](msg.Data)
		if err != nil {
			return
		}
		for partition, end := range call.Timers {
			if partition >= 0 && partition < len(ends) {
				offer(ends[partition], end)
			}
		}
		offer(calls, msg) // a host that lags answers later calls when it has caught up
	})
	if err != nil {
		return err
	}
	for {
		var waiting []*nats.Msg
		select {
		case msg := <-calls:
			waiting = append(waiting, msg)
		case <-ctx.Done():
			return ctx.Err()
		}
		for range len(calls) {
			waiting = append(waiting, <-calls)
		}
		p, err := a.publisher.catchUp(ctx)
		if err != nil {
			return err
		}
		for _, call := range waiting {
			_ = respond(call, rollAnswer{Host: a.host, Life: p.Life, Marks: p.Marks})
		}
	}
}

// promise says that once a partition has applied a message, it knows all that
// happened on a host up to a time.
type promise struct {
	life life
	mark uint64
	upTo time.Time
}

// horizon works out up to when a partition knows every session of the fleet.
type horizon struct {
	// waiting holds each host's oldest promise that has not come true. Later ones
	// do not replace it, or a partition that always lags would never get further.
	waiting map[hostID]promise
	reached map[hostID]promise
}

func newHorizon() *horizon {
	return &horizon{waiting: map[hostID]promise{}, reached: map[hostID]promise{}}
}

// advance takes the latest promises, and how far the partition has come. It
// returns the zero time while some host has kept no promise in its present life.
func (h *horizon) advance(v *view, latest map[hostID]promise, applied uint64) time.Time {
	limit := v.readAt
	for host, e := range v.hosts {
		old, ok := h.waiting[host]
		if ok && (old.mark <= applied || old.life < e.life) {
			h.reached[host], ok = old, false
			delete(h.waiting, host)
		}
		switch p := latest[host]; {
		case p.life != e.life:
		case p.mark <= applied:
			h.reached[host] = p
		case !ok:
			h.waiting[host] = p
		}
		switch reached := h.reached[host]; {
		case reached.life != e.life:
			limit = time.Time{}
		case reached.upTo.Before(limit):
			limit = reached.upTo
		}
	}
	return limit
}
