//go:build linux

package lab

import "github.com/idlewheel/idlewheel/internal/lab/free5gctest"

// Free5GC is a Lab with the service-based interfaces of free5GC, on the UPF's loopback.
type Free5GC struct {
	*free5gctest.Core
	lab *Lab
}

// ServeFree5GC starts the functions, which stop with the Lab.
func (l *Lab) ServeFree5GC() *Free5GC {
	core := free5gctest.Start(free5gctest.Config{
		UserPlane: free5gctest.OneUPF(l.UPF, l.N3),
		Delete: func(s free5gctest.Session) error {
			return l.Release(idOfAddress(s.Address))
		},
	})
	l.workers.Go(func() {
		<-l.closed
		core.Close()
	})
	return &Free5GC{core, l}
}

// Establish sets up a session as free5GC does, with no subscriber, slice or DNN on N4.
func (f *Free5GC) Establish(spec Spec, idle bool) (ID, free5gctest.Ref, error) {
	spec.nameless = true
	ids, err := f.lab.Establish(1, spec)
	if err != nil {
		return 0, "", err
	}
	f.lab.update(ids, func(_ ID, s *session) { s.confirmed = true })
	id := ids[0]
	ref := f.Add(free5gctest.Session{SUPI: id.SUPI(), Address: id.UEAddress(), Idle: idle})
	if idle {
		err = f.lab.Deactivate(id)
	}
	return id, ref, err
}
