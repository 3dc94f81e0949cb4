package testenv_test

import (
	"net"
	"os"
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestParallelTestsShareNoPortAndSeeOnlyLoopback(t *testing.T) {
	for _, name := range []string{"first (a+b)", "second"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if !testenv.Isolate(t) {
				return
			}
			conn, err := net.ListenPacket("udp", "127.0.0.1:8805")
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			links, err := net.Interfaces()
			if err != nil {
				t.Fatal(err)
			}
			for _, link := range links {
				if up := link.Flags&net.FlagUp != 0; up != (link.Name == "lo") {
					t.Errorf("%s: up is %v", link.Name, up)
				}
			}
			if pins, _ := os.ReadDir("/sys/fs/bpf"); len(pins) > 0 {
				t.Errorf("the host's pins show: %v", pins)
			}
		})
	}
}
