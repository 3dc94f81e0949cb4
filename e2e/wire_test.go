//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/wmnsk/go-pfcp/ie"

	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/session"
)

// tap records the frames on one interface as a pcap file.
type tap struct {
	r    *rig
	mu   sync.Mutex
	file bytes.Buffer
}

func (r *rig) capture(link string) *tap {
	r.t.Helper()
	handle, err := pcapgo.NewEthernetHandle(link)
	check(r.t, err)
	c := &tap{r: r}
	writer := pcapgo.NewWriter(&c.file)
	check(r.t, writer.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	go func() { // it ends with the test's process
		for err == nil {
			frame, info, failed := handle.ReadPacketData()
			err = failed
			if err == nil {
				c.mu.Lock()
				err = writer.WritePacket(info, frame)
				c.mu.Unlock()
			}
		}
	}()
	return c
}

// tshark returns the fields of each frame that matches a display filter, with
// commas between them.
func (c *tap) tshark(filter string, fields ...string) []string {
	t := c.r.t
	t.Helper()
	cmd := exec.Command(testenv.Tool(t, "tshark"), "-n", "-r", "-", "-Y", filter, "-T", "fields", "-E", "separator=,",
		"-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE")
	for _, field := range fields {
		cmd.Args = append(cmd.Args, "-e", field)
	}
	c.mu.Lock()
	cmd.Stdin = bytes.NewReader(bytes.Clone(c.file.Bytes()))
	c.mu.Unlock()
	out, err := cmd.Output()
	check(t, err)
	return strings.Fields(string(out))
}

func TestTsharkReadsTheReportsAndFindsNothingMalformed(t *testing.T) {
	t.Parallel()
	for _, family := range []string{"ipv4", "ipv6"} {
		t.Run(family, func(t *testing.T) {
			testenv.Tool(t, "tshark")
			if !isolate(t) {
				return
			}
			r := newRig(t, lab.Config{Veth: true, IPv6: family == "ipv6", Timeout: timer})
			r.start()
			n4 := r.capture(lab.N4Link)
			r.OnReport(func(report lab.Report) (answer lab.Answer) {
				if report.Session == 2 && report.To == r.SMF {
					answer.Cause = ie.CauseRedirectionRequested
				}
				return answer
			})
			ids := r.establish(2, lab.Spec{})
			r.awaitState(session.StateIdle, ids...)

			// A redirected report has SEID 0, and the old one in an F-SEID.
			seid := func(id lab.ID) string { return fmt.Sprintf("0x%016x", uint64(id.CPSEID())) }
			want := []string{seid(1), seid(2), "0x0000000000000000," + seid(2)}
			const sound = "pfcp.msg_type == 56 && pfcp.report_type.upir == 1 && udp.srcport == 8805 && " +
				"udp.checksum.status == 1 && !_ws.malformed && !(_ws.expert.severity >= warning)"
			r.eventually("tshark to read "+strings.Join(want, " "), func() bool {
				got := n4.tshark(sound, "pfcp.seid")
				t.Log(got)
				return len(got) == len(r.Reports()) && containsAll(got, want)
			})
		})
	}
}

func containsAll(have, want []string) bool {
	for _, s := range want {
		if !slices.Contains(have, s) {
			return false
		}
	}
	return true
}
