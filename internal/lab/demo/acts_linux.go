package demo

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

var acts = []struct {
	title string
	play  func(*stage) error
}{
	{"Idle sessions are released, all the way to the UE. Busy ones stay.", idleAndBusy},
	{"A slice that a UE no longer uses is deregistered.", deregistration},
	{"A slice's validity window closes.", closing},
	{"One UE's right to a slice is revoked.", revocation},
}

func idleAndBusy(s *stage) error {
	s.say("SMF", "sets up four sessions: camera uploads, tv downloads, phone browses, meter is silent")
	camera, err1 := s.connect("camera", lab.Spec{}, open5gs.Connected, s.core.Uplink)
	tv, err2 := s.connect("tv", lab.Spec{}, open5gs.Connected, s.core.Downlink)
	phone, err3 := s.connect("phone", lab.Spec{}, open5gs.Connected, s.core.Ping)
	meter, err4 := s.connect("meter", lab.Spec{}, open5gs.Idle, nil)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}
	camera.fate, tv.fate, phone.fate, meter.fate = "uplink only", "downlink only", "idle", "idle"

	if err := s.until("some traffic", func() bool { return len(phone.strip) > 6 }); err != nil {
		return err
	}
	phone.send = nil
	s.say("phone", "falls silent")
	return s.until("the release of the idle sessions", meter.saw(event.SessionReleaseCompleted), phone.saw(event.SessionReleaseCompleted))
}

func deregistration(s *stage) error {
	slice := sbi.NewSNSSAI(3, 0x0a)
	s.say("PCF", "makes slice %s on-demand: sessions may idle for 1s, and UEs go 1s without one", slice)
	err := s.daemon.Call(http.MethodPut, "/v1/slices/"+slice.String(), `{"source": "PCF", "onDemand": true, "sessInactTimer": 1, "deregInactTimer": 1}`)
	if err != nil {
		return err
	}
	s.say("SMF", "sets up a session on it for sensor, which is silent")
	sensor, err := s.connect("sensor", lab.Spec{SNSSAI: slice, Expect: time.Second}, open5gs.Connected, nil)
	if err != nil {
		return err
	}
	sensor.fate = "idle, then deregistered"
	return s.until("the deregistration", sensor.saw(event.SliceDeregistered), sensor.saw(event.SessionReleaseCompleted))
}

func closing(s *stage) error {
	slice := sbi.NewSNSSAI(1, 0x0b)
	s.say("SMF", "sets up stadium, which is busy on slice %s; that slice closes in 1s", slice)
	stadium, err := s.connect("stadium", lab.Spec{SNSSAI: slice}, open5gs.Connected, s.core.Ping)
	if err != nil {
		return err
	}
	stadium.fate = "closed"
	if err := lab.CloseSlice(s.daemon, slice, time.Now().Add(time.Second)); err != nil {
		return err
	}
	return s.until("the release of stadium", stadium.saw(event.SessionReleaseCompleted))
}

func revocation(s *stage) error {
	slice := sbi.NewSNSSAI(2, 0x0c)
	if err := s.daemon.Call(http.MethodPut, "/v1/slices/"+slice.String(), `{"revocationGrace": 1}`); err != nil {
		return err
	}
	s.say("SMF", "sets up drone, which is busy on slice %s", slice)
	drone, err := s.connect("drone", lab.Spec{SNSSAI: slice}, open5gs.Connected, s.core.Ping)
	if err != nil {
		return err
	}
	drone.fate = "revoked"
	s.say("NSSAAF", "revokes that slice for drone, with 1s of grace")
	revocation := fmt.Sprintf(`{"notifType": "SLICE_REVOCATION", "supi": %q, "snssai": {"sst": 2, "sd": "00000c"}}`, drone.id.SUPI())
	if err := s.daemon.Call(http.MethodPost, "/v1/revocations", revocation); err != nil {
		return err
	}
	return s.until("the release of drone", drone.saw(event.SessionReleaseCompleted))
}

// describe puts an event about the named device into words. It returns "" for
// those that the story does not need.
func describe(e event.Event, name string) string {
	switch e.Type {
	case event.SessionIdle:
		return fmt.Sprintf("%s has been silent for %gs", name, e.Timer)
	case event.SessionReleaseCompleted:
		return name
	case event.SessionReleaseRequested:
		return fmt.Sprintf("%s, %s", name, e.Cause)
	case event.SliceDeregistered, event.SliceRevoked:
		return fmt.Sprintf("%s loses slice %s", name, e.SNSSAI)
	case event.SliceUnavailable:
		return fmt.Sprintf("slice %s has closed", e.SNSSAI)
	}
	return ""
}
