package demo

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

var acts = []struct {
	title string
	play  func(*stage) error
}{
	{"Idle sessions are reported and released. Busy ones stay.", idleAndBusy},
	{"A slice that a UE no longer uses is deregistered.", deregistration},
	{"A slice's validity window closes.", closing},
	{"One UE's right to a slice is revoked.", revocation},
}

func idleAndBusy(s *stage) error {
	s.say("SMF", "sets up four sessions: camera uploads, tv downloads, phone browses, meter is silent")
	camera, err1 := s.connect("camera", lab.Spec{}, s.core.Uplink)
	tv, err2 := s.connect("tv", lab.Spec{}, s.core.Downlink)
	phone, err3 := s.connect("phone", lab.Spec{}, s.core.Ping)
	meter, err4 := s.connect("meter", lab.Spec{}, nil)
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}
	camera.fate, tv.fate, phone.fate, meter.fate = "uplink only", "downlink only", "idle", "idle"

	if err := s.until("some traffic", func() bool { return len(phone.strip) > 6 }); err != nil {
		return err
	}
	phone.send = nil
	s.say("phone", "falls silent")
	return s.until("the release of the idle sessions", meter.saw(event.SessionReleased), phone.saw(event.SessionReleased))
}

func deregistration(s *stage) error {
	slice := sbi.NewSNSSAI(3, 0x0a)
	s.say("PCF", "makes slice %s on-demand: sessions may idle for 1s, and UEs go 1s without one", slice)
	err := s.daemon.Call(http.MethodPut, "/v1/slices/"+slice.String(), `{"source": "PCF", "onDemand": true, "sessInactTimer": 1, "deregInactTimer": 1}`)
	if err != nil {
		return err
	}
	s.say("SMF", "sets up a session on it for sensor, which is silent")
	sensor, err := s.connect("sensor", lab.Spec{SNSSAI: slice, Expect: time.Second}, nil)
	if err != nil {
		return err
	}
	sensor.fate = "idle, then deregistered"
	return s.until("the deregistration", sensor.saw(event.SliceDeregistered))
}

func closing(s *stage) error {
	slice := sbi.NewSNSSAI(1, 0x0b)
	s.say("AMF", "registers stadium, which is busy on slice %s; that slice closes in 1.5s", slice)
	stadium, err := s.register("stadium", slice)
	if err != nil {
		return err
	}
	stadium.fate = "closed"
	if err := lab.CloseSlice(s.daemon, slice, time.Now().Add(1500*time.Millisecond)); err != nil {
		return err
	}
	return s.untilReleased(stadium)
}

func revocation(s *stage) error {
	slice := sbi.NewSNSSAI(2, 0x0c)
	if err := s.daemon.Call(http.MethodPut, "/v1/slices/"+slice.String(), `{"revocationGrace": 1}`); err != nil {
		return err
	}
	s.say("AMF", "registers drone, which is busy on slice %s", slice)
	drone, err := s.register("drone", slice)
	if err != nil {
		return err
	}
	drone.fate = "revoked"
	s.say("NSSAAF", "revokes that slice for drone, with 1s of grace")
	if err := lab.Revoke(s.daemon, drone.id, slice); err != nil {
		return err
	}
	return s.untilReleased(drone)
}

// register connects a busy device, and tells the daemon what an AMF knows of it.
func (s *stage) register(name string, slice sbi.SNSSAI) (*device, error) {
	d, err := s.connect(name, lab.Spec{SNSSAI: slice}, s.core.Ping)
	if err != nil {
		return nil, err
	}
	return d, s.services.Register(s.daemon, d.id, slice)
}

func (s *stage) untilReleased(d *device) error {
	return s.until("the release of "+d.name, d.saw(event.SessionReleased), func() bool {
		return slices.ContainsFunc(s.services.Calls()[:s.calls], func(c lab.SBICall) bool { return c.Session == d.id && c.Operation == "status" })
	})
}

// describe puts an event about the named device into words. It returns "" for
// those that the story does not need.
func describe(e event.Event, name string) string {
	switch e.Type {
	case event.SessionIdle:
		return fmt.Sprintf("%s has been silent for %gs", name, e.Timer)
	case event.SessionReleased:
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
