// Package free5gctest is a stand-in for free5GC's NRF, SMF and AMF. It answers as
// they were seen to, and knows which parties hold each session.
package free5gctest

import (
	"cmp"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/google/uuid"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Config shapes a Core.
type Config struct {
	// SMFs and AMFs are how many there are. Zero means one.
	SMFs, AMFs int
	// UserPlane is each SMF's topology: see OneUPF.
	UserPlane string
	NoOAuth   bool
	// OpenCallbacks is an AMF from before v4.2.3, whose callbacks are no service and check no token.
	OpenCallbacks bool
	// TLS, if set, is that of each server.
	TLS *tls.Config
	// Delete deletes a session on N4. It must not call the Core.
	Delete func(Session) error
}

// Slice is that of a Session which names none.
var Slice = sbi.NewSNSSAI(1, 0x010203)

// OneUPF returns the topology of a UPF that gives 10.0.0.0/8 to Slice and the DNN "internet".
func OneUPF(n4, n3 netip.Addr) string {
	return fmt.Sprintf(`{"upNodes":{"UPF":{"type":"UPF","nodeID":"%s","addr":"%[1]s","anIP":"","dnn":"",
		"sNssaiUpfInfos":[{"sNssai":{"sst":1,"sd":"010203"},"dnnUpfInfoList":[{"dnn":"internet","dnaiList":null,
		"pools":[{"Cidr":"10.0.0.0/8"}],"staticPools":[{"Cidr":"10.60.100.0/24"}]}]}],
		"interfaces":[{"interfaceType":"N3","endpoints":["%s"],"networkInstances":["internet"]}]},
		"gNB1":{"type":"AN","nodeID":"","addr":"","sNssaiUpfInfos":null,"interfaces":null}},"links":[{"A":"gNB1","B":"UPF"}]}`, n4, n3)
}

// Session is a PDU session, and the state of its UE.
type Session struct {
	SUPI    sbi.SUPI
	ID      sbi.PDUSessionID
	Address netip.Addr
	Slice   sbi.SNSSAI
	// SMF and AMF are places in the Core's lists.
	SMF, AMF int
	// Idle is CM-IDLE. Registering leaves the UE out of the AMF's answers.
	Idle, Registering bool
	// Paged is set once the AMF has paged the UE.
	Paged bool
	// Holders are the parties that have the session. Add fills it in.
	Holders []event.Party

	ref Ref
}

// Ref names a session's SM context.
type Ref string

// Holds reports whether a party has the session.
func (s *Session) Holds(party event.Party) bool { return slices.Contains(s.Holders, party) }

// Drop takes the session from parties.
func (s *Session) Drop(parties ...event.Party) {
	s.Holders = slices.DeleteFunc(slices.Clone(s.Holders), func(p event.Party) bool { return slices.Contains(parties, p) })
}

// Core is the running functions. Its methods may be called from any goroutine.
type Core struct {
	// NRF, SMFs and AMFs are their roots.
	NRF        string
	SMFs, AMFs []string

	config  Config
	servers []*httptest.Server

	mu       sync.Mutex
	sessions []*Session
	registry registry
	requests []string
	faults   []string
	traps    []trap
}

// Start starts the functions on loopback.
func Start(config Config) *Core {
	c := &Core{config: config, registry: registry{profiles: map[string]bool{}, tokens: map[string]string{}}}
	c.NRF = c.serve(c.nrf())
	for i := range max(config.SMFs, 1) {
		c.SMFs = append(c.SMFs, c.serve(c.smf(i)))
	}
	for i := range max(config.AMFs, 1) {
		c.AMFs = append(c.AMFs, c.serve(c.amf(i)))
	}
	return c
}

// Close stops the functions.
func (c *Core) Close() {
	for _, server := range c.servers {
		server.Close()
	}
}

// Add gives a session to all parties, but to the gNB only if its UE is connected.
func (c *Core) Add(s Session) Ref {
	c.mu.Lock()
	defer c.mu.Unlock()
	s.ID, s.Slice, s.Holders, s.ref = cmp.Or(s.ID, 1), cmp.Or(s.Slice, Slice), event.Everyone(), Ref(uuid.New().URN())
	if s.Idle {
		s.Drop(event.GNB)
	}
	c.sessions = append(c.sessions, &s)
	return s.ref
}

// Change changes a session.
func (c *Core) Change(ref Ref, change func(*Session)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(c.find(func(s *Session) bool { return s.ref == ref }))
}

// Session returns a session as it stands.
func (c *Core) Session(ref Ref) (now Session) {
	c.Change(ref, func(s *Session) { now = *s })
	return now
}

func (c *Core) find(match func(*Session) bool) *Session {
	if at := slices.IndexFunc(c.sessions, match); at >= 0 {
		return c.sessions[at]
	}
	return nil
}

// Requests counts those whose method and path, as in "GET /a/b", end in this text.
func (c *Core) Requests(ending string) (n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, request := range c.requests {
		if strings.HasSuffix(request, ending) {
			n++
		}
	}
	return n
}

// Faults returns the calls that would have harmed a real core.
func (c *Core) Faults() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.faults)
}

type trap struct {
	path   string
	handle func(w http.ResponseWriter, deliver func(http.ResponseWriter))
}

// Once gives handle the next request whose path has this text in it. The request
// takes effect only if handle delivers it.
func (c *Core) Once(path string, handle func(w http.ResponseWriter, deliver func(http.ResponseWriter))) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.traps = append(c.traps, trap{path, handle})
}

// Answer gives that request this answer in place of its own.
func (c *Core) Answer(path string, status int, body string) {
	c.Once(path, func(w http.ResponseWriter, _ func(http.ResponseWriter)) {
		reply(w, status, json.RawMessage(cmp.Or(body, "null")))
	})
}

// HangUp leaves that request unanswered, after calling then.
func (c *Core) HangUp(path string, delivered bool, then func()) {
	c.Once(path, func(_ http.ResponseWriter, deliver func(http.ResponseWriter)) {
		if delivered {
			deliver(httptest.NewRecorder())
		}
		then()
		panic(http.ErrAbortHandler)
	})
}

func (c *Core) serve(routes http.Handler) string {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.trapFor(r).handle(w, func(w http.ResponseWriter) {
			c.mu.Lock()
			defer c.mu.Unlock()
			routes.ServeHTTP(w, r)
		})
	}))
	server.TLS = c.config.TLS
	if server.TLS != nil {
		server.StartTLS()
	} else {
		server.Start()
	}
	c.servers = append(c.servers, server)
	return server.URL
}

func (c *Core) trapFor(r *http.Request) trap {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.requests = append(c.requests, r.Method+" "+r.URL.Path)
	for i, t := range c.traps {
		if strings.Contains(r.URL.Path, t.path) {
			c.traps = slices.Delete(c.traps, i, i+1)
			return t
		}
	}
	return trap{handle: func(w http.ResponseWriter, deliver func(http.ResponseWriter)) { deliver(w) }}
}

// object is a JSON object.
type object map[string]any

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the caller may have gone
}
