package free5gctest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// amf is one of the Core's AMFs.
type amf struct {
	*Core
	place int
}

func (c *Core) amf(place int) http.Handler {
	a, routes := amf{c, place}, http.NewServeMux()
	routes.HandleFunc("GET /namf-oam/v1/registered-ue-context", c.guarded(a.list))
	routes.HandleFunc("GET /namf-oam/v1/registered-ue-context/{supi}", c.guarded(a.list))
	routes.HandleFunc("POST /namf-comm/v1/ue-contexts/{supi}/n1-n2-messages", c.guarded(a.transfer))
	routes.HandleFunc("POST /namf-callback/v1/smContextStatus/{supi}/{id}", c.guarded(a.notify))
	return routes
}

func notFound(w http.ResponseWriter) {
	reply(w, http.StatusNotFound, object{"status": 404, "cause": "CONTEXT_NOT_FOUND"})
}

func (a amf) list(w http.ResponseWriter, r *http.Request) {
	type ue struct {
		Supi        sbi.SUPI
		PduSessions []object
		CmState     string
	}
	var ues []*ue
	wanted, known := sbi.SUPI(r.PathValue("supi")), false
	for _, s := range a.sessions {
		if s.AMF != a.place || wanted != "" && s.SUPI != wanted {
			continue
		}
		known = true
		if s.Registering {
			continue
		}
		at := slices.IndexFunc(ues, func(u *ue) bool { return u.Supi == s.SUPI })
		if at < 0 {
			at, ues = len(ues), append(ues, &ue{Supi: s.SUPI, CmState: map[bool]string{false: "CONNECTED", true: "IDLE"}[s.Idle]})
		}
		if s.Holds(event.AMF) {
			ues[at].PduSessions = append(ues[at].PduSessions, object{"PduSessionId": fmt.Sprint(s.ID), "SmContextRef": s.ref, "Dnn": "internet"})
		}
	}
	if wanted != "" && !known {
		notFound(w)
	} else {
		reply(w, http.StatusOK, ues)
	}
}

// session returns the one that a request names. It is a fault to name one that the SMF still has.
func (a amf) session(r *http.Request, id string) *Session {
	s := a.find(func(s *Session) bool {
		return s.AMF == a.place && s.Holds(event.AMF) && s.SUPI == sbi.SUPI(r.PathValue("supi")) && fmt.Sprint(s.ID) == id
	})
	if s != nil && s.Holds(event.SMF) {
		a.faults = append(a.faults, r.URL.Path+" names a session that its SMF has not released")
	}
	return s
}

// parts returns a multipart body's parts by their Content-Id. The first has none.
func parts(r *http.Request) map[string][]byte {
	boundary, _ := strings.CutPrefix(r.Header.Get("Content-Type"), "multipart/related; boundary=")
	all := map[string][]byte{}
	for reader := multipart.NewReader(r.Body, boundary); ; {
		part, err := reader.NextPart()
		if err != nil {
			return all
		}
		all[part.Header.Get("Content-Id")], _ = io.ReadAll(part)
	}
}

func (a amf) transfer(w http.ResponseWriter, r *http.Request) {
	var request struct {
		PDUSessionID sbi.PDUSessionID
		SkipInd      bool
	}
	body := parts(r)
	err := json.Unmarshal(body[""], &request)
	n2, withN2 := body["n2"]
	if err != nil || !bytes.Equal(body["n1"], []byte{0x2e, byte(request.PDUSessionID), 0, 0xd3, 0x24}) || withN2 && !bytes.Equal(n2, []byte{0x10}) {
		a.faults = append(a.faults, fmt.Sprintf("%s got no Release Command, but %q", r.URL.Path, body))
		reply(w, http.StatusBadRequest, object{"title": "Malformed request syntax"})
		return
	}
	switch s := a.session(r, fmt.Sprint(request.PDUSessionID)); {
	case s == nil:
		notFound(w)
	case !s.Idle:
		s.Drop(event.UE)
		if withN2 {
			s.Drop(event.GNB)
		}
		reply(w, http.StatusOK, object{"cause": "N1_N2_TRANSFER_INITIATED"})
	case withN2:
		reply(w, http.StatusConflict, object{"error": object{"status": 409, "cause": "UE_IN_CM_IDLE_STATE"}})
	case request.SkipInd:
		reply(w, http.StatusOK, object{"cause": "N1_MSG_NOT_TRANSFERRED"})
	default:
		s.Paged, s.Idle = true, false
		s.Drop(event.UE)
		reply(w, http.StatusAccepted, object{"data": object{"cause": "ATTEMPTING_TO_REACH_UE"}})
	}
}

func (a amf) notify(w http.ResponseWriter, r *http.Request) {
	var news struct {
		StatusInfo struct{ ResourceStatus string }
	}
	switch s := a.session(r, r.PathValue("id")); {
	case s == nil:
		notFound(w)
	case json.NewDecoder(r.Body).Decode(&news) != nil || news.StatusInfo.ResourceStatus != "RELEASED":
		reply(w, http.StatusBadRequest, object{"status": 400, "cause": "INVALID_MSG_FORMAT"})
	default:
		s.Drop(event.AMF)
		w.WriteHeader(http.StatusNoContent)
	}
}
