//go:build interop && linux

package open5gs

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/lab"
	standin "github.com/idlewheel/idlewheel/internal/lab/open5gs"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// daemon is idlewheel over all its starts.
type daemon struct {
	c             *core
	binary, state string

	mu   sync.Mutex
	args []string
	runs []*lab.Daemon
}

func newDaemon(c *core) *daemon {
	dir, err := os.MkdirTemp("", "iw") // t.TempDir is too long for a socket's path
	c.must(err)
	d := &daemon{c: c, binary: testenv.Build(c.t, dir), state: dir + "/state"}
	c.t.Cleanup(func() {
		var log strings.Builder
		for _, run := range d.runs {
			run.Kill()
			log.WriteString(run.Log())
		}
		for _, e := range d.events() {
			log.Write(append(e.AppendJSON(nil), '\n'))
		}
		c.file("idlewheel.log", []byte(log.String()))
		os.RemoveAll(dir)
	})
	return d
}

// start stops the daemon if it runs, and starts it with this configuration and these flags.
func (d *daemon) start(yaml string, flags ...string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.runs) > 0 {
		d.c.must(d.runs[len(d.runs)-1].Stop())
	}
	d.args = append([]string{"run", "--json", "--max-sessions", "4096", "--config", d.c.file("idlewheel.yaml", []byte(cmp.Or(yaml, "{}")))}, flags...)
	d.c.must(d.launch())
}

func (d *daemon) launch() error {
	run, err := lab.StartDaemon(exec.Command(d.binary, d.args...), d.state)
	if err != nil {
		return err
	}
	d.runs = append(d.runs, run)
	return run.Ready()
}

// crash is kill -9, and a new start.
func (d *daemon) crash() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.runs[len(d.runs)-1].Kill()
	if err := d.launch(); err != nil {
		d.c.t.Error(err)
	}
}

func (d *daemon) now() *lab.Daemon {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.runs[len(d.runs)-1]
}

func (d *daemon) command(args ...string) string {
	out, _ := exec.Command(d.binary, append(args, "--state-dir", d.state)...).CombinedOutput() // the text is what is checked
	return string(out)
}

// events returns each event of these types once, or of all types if none is named.
func (d *daemon) events(types ...event.Type) (events []event.Event) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var last event.ID
	for _, run := range d.runs {
		for _, e := range run.Printed() {
			if e.ID > last && (len(types) == 0 || slices.Contains(types, e.Type)) {
				events = append(events, e)
			}
			last = max(last, e.ID)
		}
	}
	return events
}

// tripwire stands before the SCP, and acts at chosen moments.
type tripwire struct {
	standin.Tripwires
	url string
}

func newTripwire(c *core) *tripwire {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	c.must(err)
	scp, err := url.Parse(scpURL)
	c.must(err)
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	w := &tripwire{url: fmt.Sprintf("http://%s", listener.Addr())}
	transport := &http.Transport{Protocols: &h2c, DisableCompression: true}
	server := &http.Server{Protocols: &h2c, Handler: http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		kind := standin.KindOf(r.URL.Path, body)
		w.Pass(standin.Moment{Kind: kind})
		proxy := httputil.ReverseProxy{
			Transport: transport,
			Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(scp) },
			ModifyResponse: func(*http.Response) error {
				w.Pass(standin.Moment{Kind: kind, Answered: true})
				return nil
			},
			ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
		}
		proxy.ServeHTTP(out, r)
	})}
	go server.Serve(listener) //nolint:errcheck // it ends with the test
	context.AfterFunc(c.t.Context(), func() { server.Close() })
	return w
}
