//go:build linux

package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// SBI is the SMF's Nsmf_PDUSession service and the AMF's status callback, over
// HTTP/2 without TLS on the UPF's loopback.
type SBI struct {
	lab      *Lab
	listener net.Listener
	server   http.Server

	mu    sync.Mutex
	calls []SBICall
}

// SBICall is one request that the SMF or the AMF has served.
type SBICall struct {
	At      time.Time
	Session ID
	// Operation is "release" or "modify" at the SMF, and "status" at the AMF.
	Operation string
	Cause     sbi.Cause
}

// ServeSBI starts the services. They stop with the Lab.
func (l *Lab) ServeSBI() (*SBI, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s := &SBI{lab: l, listener: listener}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /nsmf-pdusession/v1/sm-contexts/{id}/{operation}", s.serve)
	mux.HandleFunc("POST /namf-callback/v1/{id}/{operation}", s.serve)
	s.server.Handler, s.server.Protocols = mux, new(http.Protocols)
	s.server.Protocols.SetUnencryptedHTTP2(true)
	l.workers.Go(func() { _ = s.server.Serve(listener) }) // it ends with Close
	l.workers.Go(func() {
		<-l.closed
		s.server.Close()
	})
	return s, nil
}

// Host returns the services' host and port.
func (s *SBI) Host() string { return s.listener.Addr().String() }

// Register does an AMF's part: it tells the daemon of a session's UE, which is
// connected and allowed the slice, and of where the session can be released.
func (s *SBI) Register(d *Daemon, id ID, slice sbi.SNSSAI) error {
	snssai, err := json.Marshal(slice)
	if err != nil {
		return err
	}
	ue := "/v1/ues/" + string(id.SUPI())
	err = d.Call(http.MethodPut, ue, fmt.Sprintf(`{"gpsi": %q,
		"accesses": {"3GPP_ACCESS": {"allowedNssai": [{"sst": 255}, %s], "cmState": "CONNECTED"}}}`, id.GPSI(), snssai))
	if err != nil {
		return err
	}
	return d.Call(http.MethodPut, ue+"/sessions/1", fmt.Sprintf(`{"snssai": %s, "accessTypes": ["3GPP_ACCESS"], "dnn": "internet",
		"smContextUri": "http://%[2]s/nsmf-pdusession/v1/sm-contexts/%[3]d",
		"smContextStatusUri": "http://%[2]s/namf-callback/v1/%[3]d/status"}`, snssai, s.Host(), id))
}

// Revoke does an NSSAAF's part: it tells the daemon that a session's UE may no
// longer use the slice.
func Revoke(d *Daemon, id ID, slice sbi.SNSSAI) error {
	snssai, err := json.Marshal(slice)
	if err != nil {
		return err
	}
	return d.Call(http.MethodPost, "/v1/revocations", fmt.Sprintf(`{"notifType": "SLICE_REVOCATION", "gpsi": %q, "snssai": %s}`, id.GPSI(), snssai))
}

// CloseSlice gives a slice a validity window that ends at a time.
func CloseSlice(d *Daemon, slice sbi.SNSSAI, at time.Time) error {
	return d.Call(http.MethodPut, "/v1/slices/"+slice.String(), fmt.Sprintf(`{"validity": [{"recurTimeWindow": {"startTime": %q, "endTime": %q}}]}`,
		at.Add(-time.Hour).Format(time.RFC3339Nano), at.Format(time.RFC3339Nano)))
}

// Calls returns the requests served so far.
func (s *SBI) Calls() []SBICall {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.calls)
}

func (s *SBI) serve(w http.ResponseWriter, r *http.Request) {
	var body struct {
		Release    bool
		Cause      sbi.Cause
		StatusInfo *struct{ Cause sbi.Cause }
	}
	id, err := strconv.ParseUint(r.PathValue("id"), 10, idBits)
	if err != nil || json.NewDecoder(r.Body).Decode(&body) != nil {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	call := SBICall{At: time.Now(), Session: ID(id), Operation: r.PathValue("operation"), Cause: body.Cause}
	switch {
	case call.Operation == "status" && body.StatusInfo != nil:
		call.Cause = body.StatusInfo.Cause
	case call.Operation != "release" && !body.Release:
		w.WriteHeader(http.StatusBadRequest)
		return
	case !s.lab.Live(call.Session):
		w.WriteHeader(http.StatusNotFound)
		return
	case s.lab.Release(call.Session) != nil:
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	s.mu.Lock()
	s.calls = append(s.calls, call)
	s.mu.Unlock()
	w.WriteHeader(http.StatusNoContent)
}
