package host

import (
	"maps"
	"net/netip"
	"sync"
	"time"
)

// mostQuestions bounds what N4 can make the Watcher follow.
const mostQuestions = 256

// questions carries from the views to the Watcher what they were asked and could
// not settle: N3 addresses with no evidence, under port 0, and UPFs' N4 endpoints.
type questions struct {
	now   func() time.Duration
	hurry func()

	mu    sync.Mutex
	asked map[netip.AddrPort]time.Duration // when first
}

// ask returns when a question was first asked, and false if there is no room for it.
func (q *questions) ask(about netip.AddrPort) (time.Duration, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	at, ok := q.asked[about]
	if !ok && len(q.asked) < mostQuestions {
		at, ok = q.now(), true
		q.asked[about] = at
		q.hurry()
	}
	return at, ok
}

func (q *questions) all() map[netip.AddrPort]time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return maps.Clone(q.asked)
}

// drop lets a question be asked anew.
func (q *questions) drop(about netip.AddrPort) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.asked, about)
}
