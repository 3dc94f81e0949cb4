package free5gc

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab/free5gctest"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// The parts of the paths of the three harmful calls.
const (
	releasePath  = "/release"
	transferPath = "/n1-n2-messages"
	notifyPath   = "/smContextStatus/"
)

var (
	addr = netip.MustParseAddr

	upfN4, upfN3 = addr("127.0.0.8"), addr("192.0.2.8")
	smfN4        = addr("192.0.2.1")
	gnbN3        = addr("192.0.2.100")
)

// keeper stands in for the session loop.
type keeper struct {
	session.Keeper
	observe func([]session.Change)

	mu       sync.Mutex
	last     session.Ref
	sessions map[session.Ref]*session.Standing
	answer   session.Confirmation
	reports  int
}

func (k *keeper) Epoch() session.Epoch                    { return 7 }
func (k *keeper) Barrier(context.Context) (uint64, error) { return 0, nil }

func (k *keeper) add(s session.Standing) session.Ref {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last++
	s.Ref, s.Exists = k.last, true
	k.sessions[s.Ref] = &s
	k.observe([]session.Change{{Kind: session.Established, Identity: s.Identity}})
	return s.Ref
}

func (k *keeper) change(ref session.Ref, change func(*session.Standing)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if s := k.sessions[ref]; s != nil {
		change(s)
		k.observe([]session.Change{{Kind: session.Modified, Identity: s.Identity}})
	}
}

func (k *keeper) standing(ref session.Ref) (s session.Standing) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if found := k.sessions[ref]; found != nil {
		s = *found
	}
	return s
}

// Sessions gives pages of one.
func (k *keeper) Sessions(_ context.Context, q session.Query) (session.Page, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, ref := range slices.Sorted(maps.Keys(k.sessions)) {
		if s := k.sessions[ref]; ref >= session.Ref(q.From) && (q.Ref == 0 || q.Ref == ref) && (!q.UEAddress.IsValid() || q.UEAddress == s.UEAddress) {
			return session.Page{Sessions: []session.Info{s.Info}, Next: session.Cursor(ref + 1)}, nil
		}
	}
	return session.Page{}, nil
}

func (k *keeper) Look(_ context.Context, ref session.Ref) (session.Standing, error) {
	return k.standing(ref), nil
}

func (k *keeper) Confirm(context.Context, session.Ref) (session.Confirmation, error) {
	k.reports++
	return k.answer, nil
}

func (k *keeper) Name(_ context.Context, names ...session.Naming) error {
	for _, n := range names {
		k.change(n.Ref, func(s *session.Standing) { s.SUPI, s.SNSSAI, s.DNN, s.Branch = n.SUPI, n.SNSSAI, n.DNN, n.Branch })
	}
	return nil
}

func (k *keeper) Adopt(_ context.Context, sessions ...pfcp.Adoption) error {
	for _, a := range sessions {
		var s session.Standing
		s.UPF, s.UPSEID, s.UEAddress, s.Peers = a.UPF.Addr(), a.UPSEID, a.UEAddress, []pfcp.Tunnel{a.FARs[0].Tunnel}
		k.add(s)
	}
	return nil
}

func (k *keeper) Forget(_ context.Context, ref session.Ref) (bool, error) {
	k.end(ref)
	return true, nil
}

func (k *keeper) end(ref session.Ref) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.sessions, ref)
	k.observe([]session.Change{{Kind: session.Released, Identity: session.Identity{Ref: ref}}})
}

type values struct{ sync.Map }

func (v *values) Get(key string) ([]byte, error) {
	stored, _ := v.Load(key)
	value, _ := stored.([]byte)
	return value, nil
}

func (v *values) Put(_ context.Context, key string, value []byte) error {
	v.Store(key, value)
	return nil
}

// rig is an adapter between a stand-in core and a keeper. It is also the owner of its jobs.
type rig struct {
	*adapter
	release.Owner
	t      *testing.T
	core   *free5gctest.Core
	keeper *keeper
	// onN4 is the N4 session that the release of a UE's context deletes.
	onN4      map[sbi.SUPI]session.Ref
	n4Failure error
	notDue    error
	alarms    []string
	// stored is the job as a restart would find it.
	stored *release.Job
}

func newRig(t *testing.T, conf free5gctest.Config, settings ...func(*rig, *release.Env)) *rig {
	r := &rig{t: t, keeper: &keeper{sessions: map[session.Ref]*session.Standing{}, answer: session.Confirmed}, onN4: map[sbi.SUPI]session.Ref{}}
	if conf.UserPlane == "" {
		conf.UserPlane = free5gctest.OneUPF(upfN4, upfN3)
	}
	conf.Delete = func(s free5gctest.Session) error {
		if r.n4Failure == nil {
			r.keeper.end(r.onN4[s.SUPI])
		}
		return r.n4Failure
	}
	r.core = free5gctest.Start(conf)
	t.Cleanup(func() {
		r.core.Close()
		if faults := r.core.Faults(); faults != nil {
			t.Errorf("the core was harmed: %q", faults)
		}
	})
	env := release.Env{
		Config: config.Release{NRF: r.core.NRF}, Keeper: r.keeper, Values: new(values), Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
		Alarm: func(reason string) { r.alarms = append(r.alarms, reason) },
	}
	for _, set := range settings {
		set(r, &env)
	}
	r.open(env)
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) open(env release.Env) {
	a, err := open(env)
	r.check(err)
	r.t.Cleanup(a.client.Close)
	a.joiner.pace.SetLimit(rate.Inf)
	r.adapter, r.keeper.observe = a, a.Observe
	r.check(a.takeRoll(r.t.Context()))
}

// restart loses all that the adapter has in memory.
func (r *rig) restart() { r.open(r.env) }

// ue is a session at both ends.
type ue struct {
	n4  session.Ref
	ref free5gctest.Ref
}

func supi(n int) sbi.SUPI         { return sbi.SUPI(fmt.Sprintf("imsi-20893%010d", n)) }
func ueAddress(n int) netip.Addr  { return netip.AddrFrom4([4]byte{10, 60, 0, byte(n)}) }
func idle(s *free5gctest.Session) { s.Idle = true }

// atCore gives UE n a context, and onUPF a session on N4.
func (r *rig) atCore(n int, changes ...func(*free5gctest.Session)) free5gctest.Ref {
	s := free5gctest.Session{SUPI: supi(n), ID: 5, Address: ueAddress(n)}
	for _, change := range changes {
		change(&s)
	}
	return r.core.Add(s)
}

func (r *rig) onUPF(n int) session.Ref {
	var s session.Standing
	s.UPF, s.SMF, s.UPSEID, s.CPSEID, s.UEAddress = upfN4, smfN4, pfcp.SEID(n), pfcp.SEID(n), ueAddress(n)
	s.Local, s.Peers = []pfcp.Tunnel{{Addr: upfN3, TEID: 1}}, []pfcp.Tunnel{{Addr: gnbN3, TEID: 1}}
	r.onN4[supi(n)] = r.keeper.add(s)
	return r.onN4[supi(n)]
}

func (r *rig) establish(n int, changes ...func(*free5gctest.Session)) ue {
	return ue{ref: r.atCore(n, changes...), n4: r.onUPF(n)}
}

func (r *rig) round() { (&round{adapter: r.adapter}).run(r.t.Context(), r.roster.strangers()) }

// named establishes a session, and joins it.
func (r *rig) named(n int, changes ...func(*free5gctest.Session)) ue {
	u := r.establish(n, changes...)
	r.round()
	return u
}

func (r *rig) Begin(_ context.Context, job *release.Job) error {
	if r.notDue == nil {
		job.Begun = time.Now()
		r.stored = new(*job)
	}
	return r.notDue
}

func (r *rig) Look(_ context.Context, job *release.Job) (session.Standing, error) {
	return r.keeper.standing(job.Session.Ref), nil
}

func (r *rig) job(ref session.Ref) *release.Job {
	return &release.Job{Session: r.keeper.standing(ref).Identity, Cause: sbi.CauseSliceInactivity, Step: Core.First, Owner: r}
}

// run runs steps until the job ends, fails, or has to wait.
func (r *rig) run(job *release.Job) release.Result {
	for range 10 {
		result := r.Step(r.t.Context(), job)
		if result.Next == "" || result.Wait > 0 {
			return result
		}
		job.Step = result.Next
		if !job.Begun.IsZero() {
			r.stored = new(*job)
		}
	}
	r.t.Fatalf("the job spins at %s", job.Step)
	return release.Result{}
}

// describe gives a result in the form that want takes.
func describe(result release.Result) string {
	switch {
	case result.Outcome != "":
		return fmt.Sprintf("%s: %s", result.Outcome, result.Reason)
	case result.Err != nil:
		return fmt.Sprint("retry: ", result.Err)
	case result.Next != "":
		return fmt.Sprint("wait: ", result.Next)
	}
	return "postponed: " + result.Reason
}

// want runs a job, and checks the kind of its result and a part of its words.
func (r *rig) want(job *release.Job, kind, words string) {
	r.t.Helper()
	if got := describe(r.run(job)); !strings.HasPrefix(got, kind+": ") || !strings.Contains(got, words) {
		r.t.Fatalf("the job came to %q, want %s with %q", got, kind, words)
	}
}

func (r *rig) wantHolders(ref free5gctest.Ref, want ...event.Party) {
	r.t.Helper()
	if got := r.core.Session(ref).Holders; !slices.Equal(got, want) {
		r.t.Errorf("the session is held by %v, want %v", got, want)
	}
}

func (r *rig) wantRequests(ending string, want int) {
	r.t.Helper()
	if got := r.core.Requests(ending); got != want {
		r.t.Errorf("%d requests for …%s, want %d", got, ending, want)
	}
}

// wantClean releases a session, and checks that nobody has it afterwards.
func (r *rig) wantClean(u ue) {
	r.t.Helper()
	r.want(r.job(u.n4), "completed", "")
	r.wantHolders(u.ref)
}
