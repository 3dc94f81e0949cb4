//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// wantOutput runs a command, which must end with this exit code and print each of these texts.
func (r *rig) wantOutput(t *testing.T, code int, command string, texts ...string) string {
	t.Helper()
	cmd := exec.Command(binary(), append(strings.Fields(command), "--state-dir", r.stateDir)...)
	out, _ := cmd.CombinedOutput()
	if got := cmd.ProcessState.ExitCode(); got != code {
		t.Errorf("%s exited with %d, want %d:\n%s", command, got, code, out)
	}
	for _, text := range texts {
		if !strings.Contains(string(out), text) {
			t.Errorf("%s does not say %q:\n%s", command, text, out)
		}
	}
	return string(out)
}

func TestOneSubscriberIsExplainedAndForgottenUnderEachName(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Timeout: timer})
	r.configure(fmt.Sprintf("rules: [{dnn: other, timeout: 1h}, {supi: [%s], timeout: off}]", lab.ID(1).SUPI()))
	r.start()
	ids := r.establish(3, lab.Spec{SNSSAI: sbi.NewSNSSAI(1, 1)})
	exempt, silent, busy := ids[0], ids[1], ids[2]
	r.keepBusy(r.Uplink, busy)
	r.awaitReports(1, silent)
	r.awaitEvents(event.SessionIdle, silent)

	for _, who := range []string{string(busy.SUPI()), string(busy.SUPI())[len("imsi-"):], busy.UEAddress().String(), busy.UPSEID().String(), busy.CPSEID().String()} {
		r.wantOutput(t, 0, "explain "+who, string(busy.SUPI()), "Its last packet was seen", "the timeout setting", "its timer runs out in", "No inactivity report")
	}
	r.wantOutput(t, 0, "explain "+string(exempt.SUPI()), "entry 2 of rules (supi: "+string(exempt.SUPI()), "Nothing happens")
	r.eventually("the answer to be explained", func() bool {
		out, _ := r.cli("explain", string(silent.SUPI()))
		return strings.Contains(out, "which accepted it") && strings.Contains(out, "(session.idle)")
	})

	var explanation api.Explanation
	check(t, json.Unmarshal([]byte(r.wantOutput(t, 0, "explain --json "+string(busy.SUPI()))), &explanation))
	filter := exec.Command(testenv.Tool(t, "tshark"), "-r", "../internal/replay/open5gs-lab.pcap", "-c", "1", "-Y", explanation.Sessions[0].Filter)
	if out, err := filter.CombinedOutput(); err != nil {
		t.Errorf("Wireshark does not take the filter: %v\n%s", err, out)
	}

	r.wantOutput(t, 1, "release --yes "+string(busy.SUPI()), "--release")
	r.wantOutput(t, 1, "release "+string(busy.SUPI()), "nothing was released")
	r.wantOutput(t, 0, "forget "+string(explanation.Sessions[0].Handle), "is forgotten")
	r.awaitEvents(event.SessionReleased, busy)
	r.wantOutput(t, 0, "explain "+busy.UEAddress().String(), "No session matches now", "an operator had idlewheel forget it")
	if left := r.sessions(); len(left) != 2 || left[exempt].TimerRule != 2 {
		t.Errorf("these sessions are left: %+v", left)
	}
	for _, command := range []string{"explain", "release --yes", "forget"} {
		r.wantOutput(t, 1, command+" 10.250.0.1", "no session matches")
		r.wantOutput(t, 2, command+" nobody", "a bare IMSI")
	}
	r.wantOutput(t, 1, "forget "+string(explanation.Sessions[0].Handle), "no session matches")
}
