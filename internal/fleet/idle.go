package fleet

import (
	"context"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/idlewheel/idlewheel/internal/session"
)

const (
	// maxQuestions is how many expiries a host is asked about at once.
	maxQuestions = 256
	// freshFor is how long a host's word that a session is idle is believed.
	freshFor = 200 * time.Millisecond
)

// idleQuestion asks a host which of these sessions are still idle.
type idleQuestion struct {
	Epoch session.Epoch
	Refs  []session.Ref
}

// verdicts are a host's answers about doubts.
type verdicts struct {
	list []doubt
	at   time.Time
}

// question asks the hosts whether sessions are still idle. Only a host can say,
// and any time may have passed since it told of the expiry.
func (p *partition) question(answers chan<- verdicts) error {
	for {
		select {
		case <-p.doubted:
		case <-time.After(rollEvery):
		case <-p.ctx.Done():
			return context.Cause(p.ctx)
		}
		p.mu.RLock()
		lists := p.table.someDoubts(maxQuestions)
		p.mu.RUnlock()
		for _, list := range lists {
			host := list[0].host
			if _, current := p.roll.lag(host, p.registry.view.Load().hosts[host]); !current {
				continue
			}
			q := idleQuestion{Epoch: list[0].epoch}
			for _, d := range list {
				q.Refs = append(q.Refs, d.ref)
			}
			idle, err := p.askIdle(p.ctx, host, q)
			if err != nil {
				continue
			}
			for i := range list {
				list[i].idle = idle[i]
			}
			select {
			case answers <- verdicts{list, time.Now()}:
			case <-p.ctx.Done():
			}
		}
	}
}

func (p *partition) resolve(v verdicts) error {
	p.vouched.set(v.at)
	defer p.vouched.Store(nil)
	return p.batch(func(t *table) { t.resolve(v.list) })
}

func (p *partition) askIdle(ctx context.Context, host hostID, q idleQuestion) ([]bool, error) {
	idle, err := timed(ctx, func(ctx context.Context) ([]bool, error) {
		return ask[[]bool](ctx, p.link, p.link.idleSubject(host), q)
	})
	if err == nil && len(idle) != len(q.Refs) {
		err = errDamaged
	}
	return idle, err
}

// answerIdle starts to answer idleQuestions. One that gets no answer is asked again.
func (a *Agent) answerIdle(ctx context.Context) error {
	return a.link.subscribe(ctx, a.link.idleSubject(a.host), func(msg *nats.Msg) {
		q, err := unpack[idleQuestion](msg.Data)
		idle := make([]bool, len(q.Refs))
		for i := 0; i < len(idle) && err == nil && q.Epoch == a.sessions.Epoch(); i++ {
			idle[i], err = a.sessions.StillIdle(ctx, q.Refs[i])
		}
		if err == nil {
			_ = respond(msg, idle)
		}
	})
}
