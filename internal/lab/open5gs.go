//go:build linux

package lab

import (
	"cmp"

	"github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Open5GS is a Lab with the service-based interfaces of Open5GS, on the UPF's loopback.
type Open5GS struct {
	*open5gs.Core
	lab *Lab
}

// ServeOpen5GS starts the functions, which stop with the Lab. From then on the
// SMF refuses PFCP reports, as Open5GS's does.
func (l *Lab) ServeOpen5GS(config open5gs.Config) (*Open5GS, error) {
	const systemFailure = 77
	config.Delete = func(s open5gs.Session) error { return l.Release(ID(s.Ref)) }
	core, err := open5gs.Start(config)
	if err != nil {
		return nil, err
	}
	l.workers.Go(func() {
		<-l.closed
		core.Close()
	})
	l.OnReport(func(Report) Answer { return Answer{Cause: systemFailure} })
	return &Open5GS{core, l}, nil
}

// Establish sets up n sessions as Open5GS does, for UEs that can be reached so.
func (o *Open5GS) Establish(n int, spec Spec, ue open5gs.Reach) ([]ID, error) {
	spec.SNSSAI, spec.toSMF = cmp.Or(spec.SNSSAI, sbi.NewSNSSAI(1, sbi.NoSD)).SwapSD(), true
	ids, err := o.lab.Establish(n, spec)
	for _, id := range ids {
		o.Add(open5gs.Session{Ref: uint32(id), SUPI: cmp.Or(spec.SUPI, id.SUPI()), ID: 1, UE: ue})
	}
	return ids, err
}
