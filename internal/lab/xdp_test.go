//go:build linux

package lab

import (
	"fmt"
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestTheXDPUPFForwardsWithoutItsSocket(t *testing.T) {
	t.Parallel()
	for _, native := range []bool{false, true} {
		t.Run(fmt.Sprint("native=", native), func(t *testing.T) {
			t.Parallel()
			if !testenv.Isolate(t) {
				return
			}
			l, err := Start(Config{Veth: true})
			check(t, err)
			defer l.Close()
			x, err := l.StartXDP(native)
			check(t, err)
			defer x.Close()
			ids, err := l.Establish(5, Spec{})
			check(t, err)
			check(t, l.Uplink(ids...))
			check(t, x.Ping(ids[:3]...))
			check(t, x.Downlink(ids[:1]...))
			await(t, l, Counts{Established: 5, Downlink: 4})
			if uplink, downlink, err := x.Counts(); uplink != 8 || downlink != 4 || err != nil {
				t.Errorf("the program received %d G-PDUs and sent %d: %v", uplink, downlink, err)
			}
		})
	}
}
