//go:build linux

package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

func TestSilentSessionsAreReportedOnceAndBusyOnesWhenTheyStop(t *testing.T) {
	t.Parallel()
	for _, link := range []string{"loopback", "veth"} {
		for _, family := range []string{"ipv4", "ipv6"} {
			for _, hook := range []string{"tcx", "clsact"} {
				t.Run(link+"-"+family+"-"+hook, func(t *testing.T) {
					if !isolate(t) {
						return
					}
					r := newRig(t, lab.Config{Veth: link == "veth", IPv6: family == "ipv6", Timeout: timer})
					r.configure(fmt.Sprintf("clsact: %v", hook == "clsact"))
					r.start()
					silentAndBusySessions(t, r)
				})
			}
		}
	}
}

func silentAndBusySessions(t *testing.T, r *rig) {
	silent, signalling := r.establish(5, lab.Spec{}), r.establish(5, lab.Spec{})
	uplink, downlink := r.establish(5, lab.Spec{}), r.establish(5, lab.Spec{})
	r.keepBusy(r.Signal, signalling...)
	stopUplink, stopDownlink := r.keepBusy(r.Uplink, uplink...), r.keepBusy(r.Downlink, downlink...)

	r.awaitReports(1, slices.Concat(silent, signalling)...)
	time.Sleep(timer / 2)
	r.wantReports(0, slices.Concat(uplink, downlink)...)
	if counts := r.Counts(); counts.Uplink == 0 || counts.Downlink == 0 {
		t.Errorf("packets do not pass the hooks: %+v", counts)
	}

	stopUplink()
	stopDownlink()
	all := slices.Concat(silent, signalling, uplink, downlink)
	r.awaitReports(1, all...)
	r.awaitState(session.StateIdle, all...) // the responses got to the daemon
	for _, report := range r.Reports() {
		if report.From != netip.AddrPortFrom(r.UPF, pfcp.Port) || report.To != r.SMF {
			t.Fatalf("a report went from %s to %s", report.From, report.To)
		}
	}
}

func TestEventsTellASessionsLifeAndTheLogNamesNoSubscriber(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	r.OnReport(func(lab.Report) lab.Answer { return lab.Answer{Release: true} })
	slice, began := sbi.NewSNSSAI(1, 0x0a), time.Now()
	id := r.establish(1, lab.Spec{SNSSAI: slice, DNN: "Fleet.Example"})[0]
	r.awaitEvents(event.SessionReleased, id)

	var types []event.Type
	for _, e := range r.daemon.Printed() {
		types = append(types, e.Type)
		if e.UPF != r.UPF || e.SMF != r.SMF || e.UPSEID != id.UPSEID() || e.CPSEID != id.CPSEID() ||
			e.SUPI != id.SUPI() || e.SNSSAI != slice || e.DNN != "fleet.example" || e.UEAddress != id.UEAddress() {
			t.Errorf("event %+v does not describe session %d", e, id)
		}
		if e.Type == event.SessionIdle && (e.Time.Before(began.Add(timer)) || e.Time.After(time.Now())) {
			t.Errorf("idle at %v, established after %v", e.Time, began)
		}
	}
	if diff := cmp.Diff([]event.Type{event.SessionEstablished, event.SessionIdle, event.SessionReleased}, types); diff != "" {
		t.Errorf("events (-want +got):\n%s", diff)
	}
	if left := r.sessions(); len(left) > 0 {
		t.Errorf("the daemon still holds %v", left)
	}
	check(t, r.daemon.Stop())
	for _, identity := range []string{strings.TrimPrefix(string(id.SUPI()), "imsi-"), id.UEAddress().String()} {
		if strings.Contains(r.daemon.Log(), identity) {
			t.Errorf("the log has %s", identity)
		}
	}
}

func TestTheSMFsTimerReportsOnceAndTheOperatorsOnceForEachSilence(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	operators, smfs := r.establish(1, lab.Spec{}), r.establish(1, lab.Spec{Timer: time.Second})
	longer, off := r.establish(1, lab.Spec{Timer: time.Hour}), r.establish(1, lab.Spec{})
	voice := r.establish(1, lab.Spec{DNN: "ims"})
	check(t, r.SetTimer(0, off...))
	both := slices.Concat(operators, smfs)
	r.awaitReports(1, both...)
	r.awaitState(session.StateIdle, operators...)

	check(t, r.Uplink(both...))
	r.awaitReports(2, operators...)
	r.wantReports(1, smfs...)
	r.wantReports(0, slices.Concat(longer, off, voice)...)

	// A running timer's new value counts the silence so far.
	check(t, r.SetTimer(time.Second, slices.Concat(smfs, longer)...))
	r.awaitReports(1, longer...)
	r.awaitReports(2, smfs...)
}

func TestHandoversDoNotHideTraffic(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	moving, silent := r.establish(50, lab.Spec{}), r.establish(50, lab.Spec{})
	check(t, r.Handover(silent...))
	// Each tunnel carries one packet, right after the response that makes it.
	stop := r.keepBusy(func(ids ...lab.ID) error {
		if err := r.Handover(ids...); err != nil {
			return err
		}
		return r.Downlink(ids...)
	}, moving...)
	r.awaitReports(1, silent...)
	time.Sleep(timer / 2)
	r.wantReports(0, moving...)
	stop()
	r.awaitReports(1, moving...)
}

// Tunnels that have carried nothing share their stamps with those that are gone.
func TestOtherSessionsTrafficDoesNotRepeatTheReportOfASilentOne(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	silent := r.establish(200, lab.Spec{})
	r.awaitState(session.StateIdle, silent...)
	others := r.establish(5000, lab.Spec{Timer: time.Hour})
	check(t, r.Ping(others...))
	check(t, r.Release(others...))
	r.outlast()
	r.outlast()
	r.wantReports(1, silent...)
}

func TestTheUPFsOwnReportsAreAnsweredAndCountAsActivity(t *testing.T) {
	if !isolate(t) {
		return
	}
	r := newRig(t, lab.Config{Veth: true, Timeout: timer})
	r.start()
	paged, silent := r.establish(20, lab.Spec{}), r.establish(20, lab.Spec{})
	check(t, r.Deactivate(slices.Concat(paged, silent)...))
	// Unanswered reports keep the daemon's claims on responses open meanwhile.
	r.OnReport(func(lab.Report) lab.Answer { return lab.Answer{Silent: true} })
	for end := time.Now().Add(2 * timer); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		check(t, r.ReportDownlinkData(paged...))
	}
	r.wantReports(0, paged...)
	r.awaitReports(1, silent...)
}
