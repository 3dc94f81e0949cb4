// Package release ends PDU sessions through an unmodified core.
//
// It owns what all cores share: the durable job and its step, the queue and the
// pace of each peer, retries, the last look at the stamps, the breaker, the
// events and the metrics. An Adapter knows one core's calls and nothing else.
package release

import (
	"context"
	"log/slog"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Core is a kind of 5G core. Package cores lists them.
type Core struct {
	// Name is the value of --release.
	Name string
	// First is the step at which each job starts.
	First Step
	// ReversesSD says that its SMF writes a slice's SD backwards on N4.
	ReversesSD bool
	// NamesLater says that its N4 lacks the SUPI and the slice, which the Adapter gives to Keeper.Name.
	NamesLater bool
	// Open checks the settings and returns an Adapter. It calls no peer and
	// uses nothing of env but Config, DryRun and Log, since `check` calls it too.
	Open func(env Env) (Adapter, error)
}

// Stepper runs jobs one step at a time.
type Stepper interface {
	// Step runs job.Step. Steps of different jobs run at once, but never two for
	// one SUPI. A step may run again after a crash, so it must be safe to repeat.
	// A clean stop does not end ctx while a job that has begun is in a step.
	Step(ctx context.Context, job *Job) Result
}

// Adapter is one core's way to release a session. It is safe for concurrent use.
type Adapter interface {
	Stepper
	// Run does the adapter's own work until ctx ends, which is after the last step.
	Run(ctx context.Context)
	// Observe takes each change on N4, in order. It must not block, call the
	// Keeper or keep the list. Sessions older than Run are found by Keeper.Sessions.
	Observe(changes []session.Change)
	// Check asks the core, harmlessly, whether releases can work.
	Check(ctx context.Context) []Finding
}

// Env is what an Adapter works with.
type Env struct {
	Config config.Release
	// DryRun is for the adapter's own work. Job.Begin keeps a dry run's jobs harmless.
	DryRun bool
	Keeper session.Keeper
	Values Values
	// Alarm keeps any further release from beginning, also after a restart,
	// until the operator says to go on. Those that have begun are finished.
	Alarm func(reason string)
	Log   *slog.Logger
}

// Values are an adapter's own durable values.
type Values interface {
	// Get returns nil if the key has no value.
	Get(key string) ([]byte, error)
	// Put returns once the value is durable. Nil removes it.
	Put(ctx context.Context, key string, value []byte) error
}

// Finding is the result of one of doctor's checks.
type Finding struct {
	Check string `json:"check"`
	Found string `json:"found"`
	// Remedy is empty where all is well.
	Remedy string `json:"remedy,omitempty"`
	// Severe says that no session can be released.
	Severe bool `json:"severe,omitempty"`
}

// Cores is a list of cores.
type Cores []Core

// Find returns the core with this name.
func (cores Cores) Find(name string) (Core, bool) {
	for _, core := range cores {
		if core.Name == name {
			return core, true
		}
	}
	return Core{}, false
}

// Names returns the values that --release takes.
func (cores Cores) Names() []string {
	names := make([]string, len(cores))
	for i, core := range cores {
		names[i] = core.Name
	}
	return names
}
