package fleet

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	beatEvery = 500 * time.Millisecond
	// reunionWait is how long after an outage the others get to show that they are alive.
	reunionWait = 2 * time.Second
)

// membership finds the live coordinators: those with a heartbeat that JetStream
// has not expired. It only spreads the work. Two coordinators that disagree take
// a partition from each other, and the journal keeps that safe.
type membership struct {
	link   *link
	stream stream
	id     string

	lastBeat    time.Time
	trustedFrom time.Time
}

// beat returns the members in order, or none while the list cannot be trusted.
func (m *membership) beat(ctx context.Context) (ids []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 3*beatEvery)
	defer cancel()
	_, err = m.link.publish(ctx, m.link.subject("members", m.id), nil)
	if noRoom(err) && time.Since(m.lastBeat) > memberTTL {
		return []string{m.id}, err // nobody can show that it is alive, and only an owner makes room
	}
	if err != nil {
		return nil, err
	}
	if !m.lastBeat.IsZero() && time.Since(m.lastBeat) > memberTTL-beatEvery {
		m.trustedFrom = time.Now().Add(reunionWait)
	}
	m.lastBeat = time.Now()
	if m.lastBeat.Before(m.trustedFrom) {
		return nil, nil
	}
	info, err := m.stream.Info(ctx, jetstream.WithSubjectFilter(m.link.subject("members", "*")))
	if err != nil {
		return nil, err
	}
	for subject := range info.State.Subjects {
		ids = append(ids, strings.TrimPrefix(subject, m.link.subject("members", "")))
	}
	slices.Sort(ids)
	return ids, nil
}

// leave lets the others take over without waiting for the heartbeat to expire.
func (m *membership) leave() error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*beatEvery)
	defer cancel()
	return m.stream.Purge(ctx, jetstream.WithPurgeSubject(m.link.subject("members", m.id)))
}

// assign returns each partition's owner: the member that scores highest for it,
// among those that do not have their share yet. Few partitions move when a
// member comes or goes.
func assign(members []string, partitions int) []string {
	owners, load := make([]string, partitions), map[string]int{}
	share, spare := partitions/len(members), partitions%len(members)
	for p := range owners {
		var best uint64
		for _, id := range members {
			room := load[id] < share || load[id] == share && spare > 0
			if score := xxhash.Sum64String(fmt.Sprint(id, "/", p)); room && score >= best {
				owners[p], best = id, score
			}
		}
		load[owners[p]]++
		if load[owners[p]] > share {
			spare--
		}
	}
	return owners
}
