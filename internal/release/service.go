package release

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

// ErrOff is the answer to an operator where no core is configured.
var ErrOff = errors.New("releasing is off: start idlewheel with --release and --nrf")

// Options are what a Service needs.
type Options struct {
	Cores   Cores
	Config  config.Release
	DryRun  bool
	Keeper  session.Keeper
	Journal Journal
	// Due returns why a slice calls for a session's release now, or "" if none does.
	Due func(ctx context.Context, ref session.Ref, supi sbi.SUPI) (sbi.Cause, error)
	Log *slog.Logger
}

// Service releases one host's sessions through their core: those that are idle,
// those of a slice that is closed or revoked, and those that an operator names.
// It is safe for concurrent use.
type Service struct {
	opts    Options
	conf    config.Release
	epoch   session.Epoch
	core    Core
	adapter Adapter // nil if there is nothing to do
	runner  *Runner
	// finishing says that releases are off, but that some had begun before.
	finishing bool
	ledger    ledger
	lastJob   atomic.Uint64

	mu    sync.Mutex
	tasks map[session.Ref]*task
	// turns has each SUPI that has a job under way, with the tasks that wait for it.
	turns     map[sbi.SUPI][]*task
	hold      *hold
	wave      wave
	comeBacks comeBacks
	archive   archive
	tally

	stop       context.CancelFunc
	background sync.WaitGroup
	closing    sync.Once
}

// Open starts a Service, which takes up the jobs that had begun. With no core
// configured it does nothing else.
func Open(opts Options) (*Service, error) {
	s, records, err := prepare(opts)
	if err != nil {
		return nil, err
	}
	s.epoch = opts.Keeper.Epoch()
	if s.adapter == nil {
		return s, nil
	}
	s.runner = NewRunner(s.adapter, Pace{Rate: s.conf.Rate, Calls: s.conf.Calls})
	s.ledger.stage(func(b *store.Batch) { putJSON(b, []byte(settingsKey), s.conf) })

	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.background.Go(func() { s.adapter.Run(ctx) })
	s.takeUp(records)
	s.background.Go(func() { s.tend(ctx) })
	if s.on() {
		s.background.Go(func() { s.findIdle(ctx) })
		s.background.Go(func() { s.checkUntilWell(ctx) })
	}
	return s, nil
}

// Check returns the error that Open would. It needs no Keeper, writes nothing and calls no peer.
func Check(opts Options) error {
	_, _, err := prepare(opts)
	return err
}

// prepare returns a Service that has not started, and the jobs that had begun.
func prepare(opts Options) (*Service, []record, error) {
	s := &Service{
		opts: opts, conf: opts.Config, ledger: ledger{journal: opts.Journal},
		tasks: map[session.Ref]*task{}, turns: map[sbi.SUPI][]*task{}, comeBacks: newComeBacks(),
		archive: archive{stories: map[session.Ref]Story{}}, tally: newTally(),
	}
	records, err := s.load()
	if err != nil {
		return nil, nil, fmt.Errorf("read the releases under way: %w; nothing has been changed: run the version that wrote them, or restore a copy of the store", err)
	}
	if s.conf.Core == "" {
		return s, nil, nil
	}
	var known bool
	s.core, known = opts.Cores.Find(s.conf.Core)
	if !known {
		return nil, nil, fmt.Errorf("this idlewheel cannot release on %q", s.conf.Core)
	}
	s.adapter, err = s.core.Open(Env{
		Config: s.conf, DryRun: opts.DryRun, Keeper: opts.Keeper, Values: values{&s.ledger, s.core.Name}, Alarm: s.alarm, Log: opts.Log.With("core", s.core.Name),
	})
	return s, records, err
}

func (s *Service) on() bool { return s.adapter != nil && !s.finishing }

func (s *Service) load() ([]record, error) {
	records, err := loadRecords(s.opts.Journal)
	if err != nil {
		return nil, err
	}
	if s.conf.Core == "" && len(records) > 0 {
		s.finishing = true
		s.opts.Log.Warn("releasing is off, but the releases that had begun are finished under the old settings", "releases", len(records))
		return records, loadJSON(s.opts.Journal, settingsKey, &s.conf)
	}
	return records, loadJSON(s.opts.Journal, holdKey, &s.hold)
}

// takeUp resumes the stored jobs.
func (s *Service) takeUp(records []record) {
	jobs := make([]*Job, len(records))
	s.mu.Lock()
	for i, r := range records {
		t := &task{service: s, ref: r.Ref, smf: r.Session.SMF, placed: true, stage: UnderWay, since: r.Begun}
		t.progress = &progress{cause: r.Cause, step: r.Step, epoch: r.Epoch, number: r.Number, begun: true}
		t.takeTurn(r.Session.SUPI)
		if r.Epoch == s.epoch {
			s.tasks[r.Ref] = t
		}
		s.lastJob.Store(max(s.lastJob.Load(), r.Number))
		jobs[i] = r.job()
		jobs[i].Owner = t
	}
	s.mu.Unlock()
	for i, job := range jobs {
		if records[i].Core == s.core.Name {
			s.runner.Resume(job)
		} else {
			job.Owner.Ended(job, Fail("it began on %s, and the core is now %s", records[i].Core, s.core.Name))
		}
	}
}

// Close waits for the releases that have begun, for a few seconds and for any
// call under way. Those that are left stay in the Journal.
func (s *Service) Close() {
	if s.adapter == nil {
		return
	}
	s.closing.Do(func() {
		s.runner.Close()
		s.stop()
		s.background.Wait()
		s.commit()
	})
}

// commit leaves a failure to the ledger, whose next commit tries again.
func (s *Service) commit() { _ = s.ledger.commit() }

// tend does what is due now and then.
func (s *Service) tend(ctx context.Context) {
	for round := 1; retry.Sleep(ctx, time.Second); round++ {
		s.commit()
		s.awaitTraffic(ctx)
		if round%60 == 0 {
			s.mu.Lock()
			s.comeBacks.prune(time.Now())
			s.mu.Unlock()
		}
	}
}
