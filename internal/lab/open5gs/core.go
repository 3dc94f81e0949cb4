// Package open5gs stands in for the service-based interfaces of Open5GS v2.7.7.
// Its NRF, SCP, SMFs and AMFs give the answers that the real ones were seen to
// give, and it keeps track of who holds each session and of each call that would
// have harmed the real core.
package open5gs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Config shapes a Core.
type Config struct {
	// SMFs and AMFs are how many there are beyond the first.
	MoreSMFs, MoreAMFs int
	NoSCP              bool
	// Delete has the UPF delete a session. An error stands for a UPF that is silent.
	Delete func(Session) error
}

// Reach is how a UE can be reached.
type Reach uint8

// The reaches.
const (
	Connected Reach = iota
	Idle
	Unreachable
)

// Session is one PDU session.
type Session struct {
	// Ref is its SM context's at SMF number SMF. AMF is a number too.
	Ref      uint32
	SMF, AMF int
	SUPI     sbi.SUPI
	ID       sbi.PDUSessionID
	UE       Reach
}

type held struct {
	Session
	by map[event.Party]bool
}

// Kind names one of the calls of a release.
type Kind string

// The kinds, in their order.
const (
	Identify    Kind = "identify"
	FindAMF     Kind = "find-amf"
	Request     Kind = "request"
	TellUE      Kind = "tell-ue"
	ClearAMF    Kind = "clear-amf"
	DropContext Kind = "drop-context"
)

// Kinds lists them all.
var Kinds = []Kind{Identify, FindAMF, Request, TellUE, ClearAMF, DropContext}

// KindOf tells which call a request is, or returns "".
func KindOf(path string, body []byte) Kind {
	has := func(text []byte, part string) bool { return bytes.Contains(text, []byte(part)) }
	switch p := []byte(path); {
	case has(p, "/sm-contexts/0/") || has(p, "/imsi-000000000000000/"): // a check's, about nobody
		return ""
	case has(p, "/modify") && has(body, "hoState"):
		return Identify
	case has(p, "/modify"):
		return Request
	case has(p, "/release"):
		return DropContext
	case has(p, "/sm-context-status/"):
		return FindAMF
	case has(p, "/n1-n2-messages") && has(body, "n2InfoContainer"):
		return TellUE
	case has(p, "/n1-n2-messages"):
		return ClearAMF
	}
	return ""
}

// Moment is just before a kind of call is served, or just before its answer leaves.
type Moment struct {
	Kind     Kind
	Answered bool
}

// Tripwires act at chosen moments. The zero value has none, and is safe for concurrent use.
type Tripwires struct {
	mu    sync.Mutex
	armed map[Moment]func()
}

// Arm has act called at the next such moment. The request or the answer is then lost.
func (w *Tripwires) Arm(at Moment, act func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.armed == nil {
		w.armed = map[Moment]func(){}
	}
	w.armed[at] = act
}

// Pass is for an HTTP handler to call at each moment. It aborts that if it acts.
func (w *Tripwires) Pass(at Moment) {
	w.mu.Lock()
	act := w.armed[at]
	delete(w.armed, at)
	w.mu.Unlock()
	if act != nil {
		act()
		panic(http.ErrAbortHandler)
	}
}

// Untripped returns the armed moments that have not come.
func (w *Tripwires) Untripped() []Moment {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(w.armed))
}

// Call is one request that an SMF or an AMF has served.
type Call struct {
	At     time.Time
	Kind   Kind
	SUPI   sbi.SUPI // empty if it concerned no session
	Status int
}

// Core is a running stand-in, on loopback. It is safe for concurrent use.
type Core struct {
	Tripwires
	// NRF, SCP, SMFs and AMFs are the functions' URLs.
	NRF, SCP   string
	SMFs, AMFs []string

	config    Config
	servers   []*http.Server
	functions map[string]http.Handler // by URL

	mu       sync.Mutex
	sessions []*held
	calls    []Call
	harms    []error
	down     map[string]bool
}

// Start opens the functions' ports.
func Start(config Config) (_ *Core, err error) {
	c := &Core{config: config, functions: map[string]http.Handler{}, down: map[string]bool{}}
	var listeners []net.Listener
	open := func(handler http.Handler) string {
		listener, failure := net.Listen("tcp", "127.0.0.1:0")
		if failure != nil {
			err = failure
			return ""
		}
		url := "http://" + listener.Addr().String()
		c.functions[url] = c.unlessDown(url, handler)
		server := &http.Server{Handler: c.functions[url], Protocols: new(http.Protocols)}
		server.Protocols.SetUnencryptedHTTP2(true)
		c.servers, listeners = append(c.servers, server), append(listeners, listener)
		return url
	}
	c.NRF = open(http.HandlerFunc(c.discover))
	if !config.NoSCP {
		c.SCP = open(http.HandlerFunc(c.relay))
	}
	for n := range 1 + config.MoreSMFs {
		c.SMFs = append(c.SMFs, open(c.smf(n)))
	}
	for n := range 1 + config.MoreAMFs {
		c.AMFs = append(c.AMFs, open(c.amf(n)))
	}
	for i, server := range c.servers {
		go server.Serve(listeners[i]) //nolint:errcheck // it ends with Close
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close stops the functions.
func (c *Core) Close() {
	for _, server := range c.servers {
		server.Close()
	}
}

// SetDown has the function at a URL give no answers, or give them again.
func (c *Core) SetDown(url string, down bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.down[url] = down
}

func (c *Core) isDown(url string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.down[url]
}

func (c *Core) unlessDown(url string, handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c.isDown(url) {
			panic(http.ErrAbortHandler)
		}
		handler.ServeHTTP(w, r)
	})
}

// Add gives all parties a session. It takes the place of any with its reference or its id.
func (c *Core) Add(s Session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fresh := &held{s, map[event.Party]bool{}}
	for _, party := range event.Everyone() {
		fresh.by[party] = true
	}
	c.sessions = append(c.sessions, fresh)
}

// Restart has all SMFs, or all AMFs, lose their sessions.
func (c *Core) Restart(party event.Party) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.sessions {
		s.by[party] = false
	}
}

// Holders returns who holds a UE's latest session.
func (c *Core) Holders(supi sbi.SUPI) []event.Party {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.latest(func(s *held) bool { return s.SUPI == supi })
	return slices.DeleteFunc(event.Everyone(), func(p event.Party) bool { return s == nil || !s.by[p] })
}

func (c *Core) latest(match func(*held) bool) *held {
	for _, s := range slices.Backward(c.sessions) {
		if match(s) {
			return s
		}
	}
	return nil
}

// Calls returns the requests served so far.
func (c *Core) Calls() []Call {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clip(c.calls)
}

// Harm returns an error if a call would have harmed the real core, or a UE.
func (c *Core) Harm() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return errors.Join(c.harms...)
}

func (c *Core) harm(format string, args ...any) {
	c.harms = append(c.harms, fmt.Errorf(format, args...))
}

// answer is a status and a body, which is JSON unless it is empty.
type answer struct {
	status int
	body   string
}

// serve runs one call of an SMF or an AMF with mu held, between its tripwires.
func (c *Core) serve(find func(*http.Request) *held, call func(Kind, *held, *http.Request, []byte) answer) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // a short one is refused below
		kind := KindOf(r.URL.Path, body)
		c.Pass(Moment{kind, false})
		c.mu.Lock()
		s := find(r)
		served := Call{At: time.Now(), Kind: kind}
		if s != nil {
			served.SUPI = s.SUPI
		}
		a := call(kind, s, r, body)
		served.Status = a.status
		if kind != "" {
			c.calls = append(c.calls, served)
		}
		c.mu.Unlock()
		c.Pass(Moment{kind, true})
		a.write(w)
	}
}

func (a answer) write(w http.ResponseWriter) {
	if a.body != "" {
		w.Header().Set("Content-Type", "application/json")
	}
	w.WriteHeader(a.status)
	_, _ = io.WriteString(w, a.body)
}
