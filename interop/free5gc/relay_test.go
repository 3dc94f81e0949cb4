//go:build interop && linux

package free5gc

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
)

// A function is registered at one address, and listens at another. A relay joins
// the two, as a service mesh's sidecar would. Without it the functions cannot
// call one another: each closes an HTTP/2 connection that has been idle for 1 ms,
// and the emulated AMF is slower than that.
type function struct {
	name string
	host int // the last octet of its address in free5GC's own configuration
}

var (
	nrf, smf, amf = function{"nrf", 10}, function{"smf", 2}, function{"amf", 18}
	outsideGuest  = []function{nrf, {"udr", 4}, {"udm", 3}, {"ausf", 9}, {"pcf", 7}, {"nssf", 31}, smf}
)

func (f function) registered() string { return fmt.Sprintf("192.0.2.%d", f.host) }
func (f function) bound() string      { return fmt.Sprintf("192.0.2.%d", 100+f.host) }

// root is the function's own, which is not relayed.
func (f function) root() string { return "http://" + f.bound() + ":8000" }

// trap springs once, on a request of idlewheel's, which then gets no answer.
type trap struct {
	path string // a part of the request's
	// delivered lets the request take effect first.
	delivered bool
	spring    func()
}

func (c *core) relay(f function) {
	target, err := url.Parse(f.root())
	check(c.t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport, proxy.ErrorLog = &http.Transport{DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	server := &http.Server{Protocols: new(http.Protocols), Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		set := c.trap.Load()
		if set == nil || !strings.Contains(r.UserAgent(), "idlewheel") || !strings.Contains(r.URL.Path, set.path) || !c.trap.CompareAndSwap(set, nil) {
			proxy.ServeHTTP(w, r)
			return
		}
		if set.delivered {
			proxy.ServeHTTP(httptest.NewRecorder(), r)
		}
		set.spring()
		panic(http.ErrAbortHandler)
	})}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener, err := net.Listen("tcp", f.registered()+":8000")
	check(c.t, err)
	go server.Serve(listener) //nolint:errcheck // it ends with the test
	c.t.Cleanup(func() { server.Close() })
}
