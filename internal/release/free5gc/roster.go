package free5gc

import (
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/idlewheel/idlewheel/internal/session"
)

// roster knows the live N4 sessions, and how far the join has got with each.
// What it holds of a session ends with the session, whose Ref no other gets.
type roster struct {
	// arrived is signalled when a session has come that needs a name.
	arrived chan struct{}

	mu       sync.Mutex
	started  bool
	early    []session.Change // observed before start
	sessions map[session.Ref]member
	unnamed  map[session.Ref]*stranger
	smfs     map[netip.Addr]int // sessions by their SMF's N4 address, where it is known
}

type member struct {
	smf   netip.Addr
	bound contextRef // set at most once
}

// stranger is a session that has no name yet.
type stranger struct {
	session.Identity
	why error // nil until the join has tried it
}

func newRoster() *roster {
	return &roster{
		arrived:  make(chan struct{}, 1),
		sessions: map[session.Ref]member{}, unnamed: map[session.Ref]*stranger{}, smfs: map[netip.Addr]int{},
	}
}

func needsName(s *session.Identity) bool { return s.SUPI == "" || s.SNSSAI.IsZero() }

// start takes the sessions that a scan has found, and then the changes that came meanwhile.
func (r *roster) start(present []session.Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.apply(present)
	r.apply(r.early)
	r.started, r.early = true, nil
}

func (r *roster) observe(changes []session.Change) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.started {
		r.apply(changes)
	} else {
		r.early = append(r.early, changes...)
	}
}

func (r *roster) apply(changes []session.Change) {
	for i := range changes {
		switch c := &changes[i]; c.Kind {
		case session.Idle:
		case session.Established, session.Modified:
			r.put(&c.Identity)
		default:
			r.remove(c.Ref)
		}
	}
}

func (r *roster) put(s *session.Identity) {
	bound := r.sessions[s.Ref].bound
	r.remove(s.Ref)
	r.sessions[s.Ref] = member{s.SMF, bound}
	if s.SMF.IsValid() {
		r.smfs[s.SMF]++
	}
	if bound == "" && needsName(s) {
		r.unnamed[s.Ref] = &stranger{Identity: *s}
		select {
		case r.arrived <- struct{}{}:
		default:
		}
	}
}

func (r *roster) remove(ref session.Ref) {
	if smf := r.sessions[ref].smf; r.smfs[smf] > 1 {
		r.smfs[smf]--
	} else {
		delete(r.smfs, smf)
	}
	delete(r.sessions, ref)
	delete(r.unnamed, ref)
}

// strangers returns the sessions that need a name.
func (r *roster) strangers() []stranger {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := make([]stranger, 0, len(r.unnamed))
	for _, s := range r.unnamed {
		all = append(all, *s)
	}
	return all
}

// note says why a session still has no name.
func (r *roster) note(ref session.Ref, why error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.unnamed[ref]; s != nil {
		s.why = why
	}
}

func (r *roster) why(ref session.Ref) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.unnamed[ref]; s != nil {
		return s.why
	}
	return nil
}

// bind ties a session to a context, unless it has been tied to one before.
func (r *roster) bind(ref session.Ref, to contextRef) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m, ok := r.sessions[ref]; ok && m.bound == "" {
		r.sessions[ref] = member{m.smf, to}
		delete(r.unnamed, ref)
	}
}

// binding returns a session's context, or "". It reports whether the session is on the roster.
func (r *roster) binding(ref session.Ref) (contextRef, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m, ok := r.sessions[ref]
	return m.bound, ok
}

// n4Peers returns the addresses of the SMFs that have sessions here.
func (r *roster) n4Peers() []netip.Addr {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.SortedFunc(maps.Keys(r.smfs), netip.Addr.Compare)
}

func (r *roster) size() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.sessions)
}
