package open5gs

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

func problem(status int, title string) answer {
	return answer{status, fmt.Sprintf(`{"title":%q,"status":%d}`, title, status)}
}

// smError is a problem as Nsmf_PDUSession wraps it.
func smError(status int, title string) answer {
	return answer{status, `{"error":` + problem(status, title).body + `}`}
}

// discover is the NRF, which shows an SMF only to an AMF, and an AMF only to an SMF.
func (c *Core) discover(w http.ResponseWriter, r *http.Request) {
	target, requester := r.URL.Query().Get("target-nf-type"), r.URL.Query().Get("requester-nf-type")
	if r.URL.Path != "/nnrf-disc/v1/nf-instances" || requester == "" {
		problem(400, "No requester-nf-type").write(w)
		return
	}
	var profiles []string
	list := func(layout string, urls ...string) {
		for _, url := range urls {
			if at, err := netip.ParseAddrPort(strings.TrimPrefix(url, "http://")); err == nil {
				profiles = append(profiles, fmt.Sprintf(`{"nfType":%q,"nfStatus":"REGISTERED","ipv4Addresses":[%q],`+layout+`}`, target, at.Addr(), at.Port()))
			}
		}
	}
	service := func(name string) string {
		return `"nfServices":[{"serviceName":"` + name + `","scheme":"http","ipEndPoints":[{"ipv4Address":%[2]q,"port":%[3]d}]}]`
	}
	switch {
	case target == "SCP":
		list(`"scpInfo":{"scpPorts":{"http":%d}}`, c.SCP)
	case target == "SMF" && requester == "AMF":
		list(service("nsmf-pdusession"), c.SMFs...)
	case target == "AMF" && requester == "SMF":
		list(service("namf-comm"), c.AMFs...)
	}
	answer{200, `{"validityPeriod":30,"nfInstances":[` + strings.Join(profiles, ",") + `]}`}.write(w)
}

// relay is the SCP. The function behind it never sees its caller hang up.
func (c *Core) relay(w http.ResponseWriter, r *http.Request) {
	root := r.Header.Get("3gpp-Sbi-Target-apiRoot")
	requester, _, _ := strings.Cut(r.UserAgent(), "-")
	switch target := c.functions[root]; {
	case requester != "AF":
		w.WriteHeader(http.StatusInternalServerError)
	case target == nil || c.isDown(root):
		problem(500, "response_handler() failed").write(w)
	default:
		target.ServeHTTP(w, r.WithContext(context.WithoutCancel(r.Context())))
	}
}

// parts returns the binary parts of a multipart body by their ids, or nil.
func parts(r *http.Request, body []byte) map[string]string {
	_, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type")) // no boundary gives no parts
	found := map[string]string{}
	for reader := multipart.NewReader(bytes.NewReader(body), params["boundary"]); bytes.HasPrefix(body, []byte("--")); {
		part, err := reader.NextPart()
		if err != nil {
			break
		}
		data, _ := io.ReadAll(part)
		found[part.Header.Get("Content-Id")] = string(data)
	}
	return found
}

func (c *Core) smf(n int) http.Handler {
	find := func(r *http.Request) *held {
		return c.latest(func(s *held) bool {
			return s.by[event.SMF] && s.SMF == n && strconv.FormatUint(uint64(s.Ref), 10) == r.PathValue("ref")
		})
	}
	mux := http.NewServeMux()
	mux.Handle("POST /nsmf-pdusession/v1/sm-contexts/{ref}/{operation}", c.serve(find, c.smfCall))
	return mux
}

func (c *Core) smfCall(kind Kind, s *held, r *http.Request, body []byte) answer {
	switch {
	case s == nil:
		return smError(404, "Not found")
	case kind == Identify:
		return smError(400, fmt.Sprintf("[%s:%d] Invalid hoState [1]", s.SUPI, s.ID))
	case kind == Request && parts(r, body)["n1"] != string([]byte{0x2e, byte(s.ID), 0, 0xd1}):
		return smError(400, "No N1 SM Content")
	case kind == Request && !s.by[event.UPF]:
		return problem(400, "Unknown message [209]")
	case kind == DropContext && s.by[event.AMF]:
		c.harm("the SMF's context of %s was released while the AMF held the session", s.SUPI)
	}
	if s.by[event.UPF] {
		if err := c.config.Delete(s.Session); err != nil {
			s.by[event.SMF] = false
			return problem(504, fmt.Sprintf("[%s:%d] No PFCP session deletion response", s.SUPI, s.ID))
		}
		s.by[event.UPF] = false
		if r.Context().Err() != nil {
			c.harm("the SMF aborted, since its caller hung up")
		}
	}
	if kind == Request {
		return answer{200, `{"n1SmMsg":{"contentId":"5gnas-sm"}}`} // the real one has the two parts too
	}
	s.by[event.SMF] = false
	return answer{status: 204}
}

func (c *Core) amf(n int) http.Handler {
	find := func(r *http.Request) *held {
		return c.latest(func(s *held) bool {
			id := r.PathValue("id")
			return s.by[event.AMF] && s.AMF == n && s.SUPI == sbi.SUPI(r.PathValue("supi")) && (id == "" || id == strconv.Itoa(int(s.ID)))
		})
	}
	mux := http.NewServeMux()
	mux.Handle("POST /namf-callback/v1/{supi}/sm-context-status/{id}", c.serve(find, func(_ Kind, s *held, _ *http.Request, body []byte) answer {
		switch {
		case s == nil:
			return answer{status: 404}
		case len(body) > 0:
			c.harm("the AMF was given a status for %s", s.SUPI)
		}
		return answer{status: 400}
	}))
	mux.Handle("POST /namf-comm/v1/ue-contexts/{supi}/n1-n2-messages", c.serve(find, c.transfer))
	return mux
}

func (c *Core) transfer(kind Kind, s *held, r *http.Request, body []byte) answer {
	sent := parts(r, body)
	if s == nil || sent["n1"] != string([]byte{0x2e, byte(s.ID), 0, 0xd3, 0x24}) || kind == TellUE && sent["n2"] != "\x10" {
		return problem(400, "No N1N2MessageTransferReqData")
	}
	if s.by[event.UPF] && s.by[event.SMF] {
		c.harm("%s was told to release a session that the SMF and the UPF have", s.SUPI)
	}
	initiated := answer{200, `{"cause":"N1_N2_TRANSFER_INITIATED"}`}
	switch {
	case kind == ClearAMF: // a UE that does not hear learns from the AMF when it next connects
		s.by[event.UE], s.by[event.GNB], s.by[event.AMF] = false, false, false
		return initiated
	case s.UE == Connected: // the UE and the gNB confirm, and so the contexts end
		s.by[event.UE], s.by[event.GNB], s.by[event.AMF], s.by[event.SMF] = false, false, false, false
		return initiated
	case bytes.Contains(body, []byte(`"skipInd":true`)):
		return answer{200, `{"cause":"N1_MSG_NOT_TRANSFERRED"}`}
	}
	s.by[event.UE] = s.UE == Unreachable
	return answer{202, `{"cause":"ATTEMPTING_TO_REACH_UE"}`}
}
