package host

import (
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

const (
	// reordering is how long a request may come after a later one, or after its response.
	reordering = 200 * time.Millisecond
	// widestGap tells lost requests from the new sequence of a peer that has restarted.
	widestGap = 1 << 16
	// Bounds on what the wire can make an audit remember.
	mostSpeakers, mostRequests, mostMissing = 4096, 1 << 17, 4096
)

// An audit reads a mirror's N4 for signs that copies were lost. The loop feeds
// it, and the Watcher reads it.
type audit struct {
	// sharedSequence is set if gaps in a peer's sequence numbers are normal.
	sharedSequence bool

	mu       sync.Mutex
	began    time.Duration // the time of the first message
	latest   time.Duration // and of the last
	speakers map[netip.Addr]*speaker
	// beat is the time between heartbeats of the speaker that last sent one, or zero.
	beat time.Duration
	// The requests that were seen lately, in two generations.
	recent, older map[request]bool
	missing       map[request]sign // requests that are known to have been sent, and may yet come
	loss          sign             // the latest that is certain
}

type request struct {
	from netip.Addr
	seq  pfcp.Seq
}

// A speaker is the sender of requests.
type speaker struct {
	seq         pfcp.Seq
	consecutive bool          // it has been seen to count in ones
	heartbeat   time.Duration // when it last sent one
	pause       time.Duration // before that one
}

// A sign is a reason to think that copies were lost, and when it showed.
type sign struct {
	at   time.Duration
	what string
}

func newAudit(sharedSequence bool) *audit {
	return &audit{sharedSequence: sharedSequence, speakers: map[netip.Addr]*speaker{}, recent: map[request]bool{}, missing: map[request]sign{}}
}

// observe reads the headers of a datagram's messages.
func (a *audit) observe(d pfcp.Datagram) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.beat > 0 && d.Time-a.latest > overdue(a.beat) {
		a.loss = sign{d.Time, "heartbeats were missing"}
	}
	if a.began == 0 {
		a.began = d.Time
	}
	a.latest = d.Time
	for m := range packet.Messages(d.Payload) {
		if m.IsRequest() {
			a.request(request{d.Src.Addr(), m.Seq}, m.Type == packet.HeartbeatRequest)
		} else if m.Type != packet.VersionNotSupported {
			a.response(request{d.Dst.Addr(), m.Seq})
		}
	}
}

func (a *audit) request(r request, heartbeat bool) {
	delete(a.missing, r)
	if a.recent[r] {
		return // a resend, or a second copy
	}
	if len(a.recent) == mostRequests {
		a.older, a.recent = a.recent, map[request]bool{}
	}
	a.recent[r] = true

	s := a.speakers[r.from]
	if s == nil {
		if len(a.speakers) == mostSpeakers {
			clear(a.speakers)
		}
		s = &speaker{seq: r.seq}
		a.speakers[r.from] = s
	}
	if heartbeat {
		a.heartbeat(s)
	}
	switch step := (r.seq - s.seq) & packet.SeqMask; {
	case step == 0 || step > packet.SeqMask-mostMissing: // one that was overtaken
		return
	case step == 1:
		s.consecutive = true
	case step > widestGap:
		s.consecutive = false
	case s.consecutive && !a.sharedSequence:
		what := fmt.Sprintf("the sequence numbers of %s have a gap", r.from)
		for n := pfcp.Seq(1); n < step; n++ {
			a.miss(request{r.from, (s.seq + n) & packet.SeqMask}, what)
		}
	}
	s.seq = r.seq
}

// heartbeat takes the longer of two pauses for the period, once there have been two.
func (a *audit) heartbeat(s *speaker) {
	if s.heartbeat != 0 {
		pause := a.latest - s.heartbeat
		if s.pause != 0 {
			a.beat = max(pause, s.pause)
		}
		s.pause = pause
	}
	s.heartbeat = a.latest
}

// overdue returns how long N4 may be silent between peers whose heartbeats have a period.
func overdue(beat time.Duration) time.Duration { return max(5*beat/2, time.Second) }

func (a *audit) response(r request) {
	// The first responses may answer requests that an earlier process read.
	if !a.recent[r] && !a.older[r] && a.latest > a.began+reordering {
		a.miss(r, fmt.Sprintf("%s got a response whose request was not seen", r.from))
	}
}

func (a *audit) miss(r request, what string) {
	if len(a.missing) == mostMissing {
		a.loss = sign{a.latest, what}
	} else if _, known := a.missing[r]; !known {
		a.missing[r] = sign{a.latest, what}
	}
}

// findings are what an audit has to say at one moment.
type findings struct {
	loss sign
	// doubt is when the oldest request that may yet come was missed, or zero.
	doubt time.Duration
	// beat is the period of the heartbeats, or zero, and latest the time of the last message.
	beat, latest time.Duration
}

// findings gives up on the requests that have had their time.
func (a *audit) findings(now time.Duration) (f findings) {
	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(a.missing, func(_ request, s sign) bool {
		if now-s.at > reordering {
			a.loss = sign{max(a.loss.at, s.at), s.what}
			return true
		}
		if f.doubt == 0 || s.at < f.doubt {
			f.doubt = s.at
		}
		return false
	})
	f.loss, f.beat, f.latest = a.loss, a.beat, a.latest
	return f
}
