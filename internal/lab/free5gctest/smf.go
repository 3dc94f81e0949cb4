package free5gctest

import (
	"encoding/json"
	"fmt"
	"net/http"

	"github.com/idlewheel/idlewheel/internal/event"
)

func (c *Core) smf(place int) http.Handler {
	context := func(handle func(http.ResponseWriter, *http.Request, *Session)) http.HandlerFunc {
		return c.guarded(func(w http.ResponseWriter, r *http.Request) {
			s := c.find(func(s *Session) bool { return s.ref == Ref(r.PathValue("ref")) && s.SMF == place && s.Holds(event.SMF) })
			if s == nil {
				reply(w, http.StatusNotFound, nil)
			} else {
				handle(w, r, s)
			}
		})
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /nsmf-oam/v1/user-plane-info/{$}", c.guarded(func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, json.RawMessage(c.config.UserPlane))
	}))
	routes.HandleFunc("GET /nsmf-oam/v1/ue-pdu-session-info/{ref}", context(describe))
	routes.HandleFunc("POST /nsmf-pdusession/v1/sm-contexts/{ref}/release", context(c.release))
	return routes
}

func describe(w http.ResponseWriter, _ *http.Request, s *Session) {
	info := object{
		"Supi": s.SUPI, "PDUSessionID": fmt.Sprint(s.ID), "Dnn": "internet", "Sst": fmt.Sprint(s.Slice.SST()), "Sd": fmt.Sprintf("%06x", s.Slice.SD()),
		"AnType": "3GPP_ACCESS", "PDUAddress": "<nil>", "UpCnxState": "DEACTIVATED",
	}
	if s.Address.IsValid() {
		info["PDUAddress"] = s.Address
	}
	if s.Holds(event.GNB) {
		info["UpCnxState"] = "ACTIVATED"
	}
	reply(w, http.StatusOK, info)
}

// release tells neither the AMF nor the UE.
func (c *Core) release(w http.ResponseWriter, r *http.Request, s *Session) {
	if r.Header.Get("Content-Type") != "application/json" || json.NewDecoder(r.Body).Decode(&struct{}{}) != nil {
		return // 200, with nothing done
	}
	s.Drop(event.SMF)
	if c.config.Delete(*s) != nil {
		reply(w, http.StatusInternalServerError, object{"jsonData": object{"error": object{"status": 500, "cause": "SYSTEM_FAILURE"}}})
		return
	}
	s.Drop(event.UPF)
	w.WriteHeader(http.StatusNoContent)
}
