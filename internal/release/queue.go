package release

import (
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/retry"
)

// Priority says which work a peer's queue takes first.
type Priority uint8

// The priorities, from the highest.
const (
	// Unpaced is for a job that is under way, and for an operator who is waiting.
	Unpaced Priority = iota
	Ordered
	Routine
	priorities
)

// Pace bounds the work for each peer.
type Pace struct {
	// Rate is in jobs a second, and Calls is the most steps under way.
	Rate, Calls int
}

// work is an entry of a queue.
type work struct {
	// stale, if set, says that the entry may be skipped. It must not block.
	stale func() bool
	do    func()
}

// queue runs work for many peers. Each has its own lane, so one that is down
// holds up no other.
type queue struct {
	pace    Pace
	workers sync.WaitGroup

	mu     sync.Mutex
	lanes  map[string]*lane
	closed bool
}

type lane struct {
	waiting [priorities][]work
	running int
	limiter *rate.Limiter
	// silent counts the steps in a row that got no answer. Paced work rests
	// until restUntil, so that a peer that is down is probed, not flooded.
	silent    int
	restUntil time.Time
	sleeping  bool // a timer will pump the lane
}

func (q *queue) add(peer string, p Priority, w work) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := q.lanes[peer]
	if l == nil {
		// The burst makes up for timers that are coarser than a high rate needs.
		l = &lane{limiter: rate.NewLimiter(rate.Limit(q.pace.Rate), 1+q.pace.Rate/200)}
		q.lanes[peer] = l
	}
	l.waiting[p] = append(l.waiting[p], w)
	q.pump(l)
}

// pump starts all that the lane's bounds allow. The caller holds mu.
func (q *queue) pump(l *lane) {
	for p := Unpaced; p < priorities && !q.closed && l.running < q.pace.Calls; {
		if len(l.waiting[p]) == 0 {
			l.waiting[p] = nil
			p++
			continue
		}
		w := l.waiting[p][0]
		stale := w.stale != nil && w.stale()
		if !stale && p != Unpaced && !q.admit(l) {
			return
		}
		l.waiting[p][0], l.waiting[p] = work{}, l.waiting[p][1:]
		if !stale {
			l.running++
			q.workers.Go(func() {
				w.do()
				q.change(l, func() { l.running-- })
			})
		}
	}
}

// admit takes a place in the lane's pace, or has the lane pumped when there is one.
func (q *queue) admit(l *lane) bool {
	now := time.Now()
	if !now.Before(l.restUntil) && l.limiter.AllowN(now, 1) {
		return true
	}
	if !l.sleeping {
		l.sleeping = true
		lack := time.Duration((1 - l.limiter.TokensAt(now)) / float64(q.pace.Rate) * float64(time.Second))
		time.AfterFunc(max(lack+1, l.restUntil.Sub(now)), func() { q.change(l, func() { l.sleeping = false }) })
	}
	return false
}

func (q *queue) change(l *lane, change func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change()
	q.pump(l)
}

// heard notes whether a step on a peer's lane got an answer.
func (q *queue) heard(peer string, answered bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	l := q.lanes[peer]
	if answered {
		l.silent, l.restUntil = 0, time.Time{}
		return
	}
	l.silent++
	if l.silent%q.pace.Calls == 0 {
		l.restUntil = time.Now().Add(retry.Pause(l.silent/q.pace.Calls, maxRest))
	}
}

// close starts no more work, and waits for that which is running.
func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.workers.Wait()
}
