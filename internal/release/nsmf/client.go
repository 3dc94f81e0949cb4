package nsmf

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/retry"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

const (
	callTimeout  = 5 * time.Second
	dialTimeout  = time.Second // short, since the stamps were read before it
	maxRedirects = 3
)

var errNotAllowed = errors.New("may not be called")

// statusError is an answer other than success.
type statusError struct {
	code       int
	retryAfter time.Duration
}

func (e *statusError) Error() string {
	return fmt.Sprintf("the answer was %d %s", e.code, http.StatusText(e.code))
}

func (e *statusError) notFound() bool { return e.code == http.StatusNotFound }

func (e *statusError) transient() bool {
	return e.code == http.StatusRequestTimeout || e.code == http.StatusTooManyRequests ||
		e.code >= http.StatusInternalServerError && e.code != http.StatusNotImplemented
}

// client makes single calls.
type client struct {
	hosts     map[string]bool // canonical names, alone or with a port
	transport *http.Transport
}

func newClient(conf config.Nsmf) (*client, error) {
	tlsConf, err := conf.TLS.Load()
	if err != nil {
		return nil, fmt.Errorf("nsmf: %w", err)
	}
	// With HTTP/1 left out, an http URI means HTTP/2 with prior knowledge (TS 29.500 5.2).
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	c := &client{hosts: map[string]bool{}, transport: &http.Transport{
		Protocols:           &protocols,
		TLSClientConfig:     tlsConf,
		DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout:     time.Minute,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: callTimeout, PingTimeout: callTimeout},
	}}
	for _, entry := range conf.Hosts {
		if addr, err := netip.ParseAddr(entry); err == nil {
			c.hosts[addr.String()] = true
			continue
		}
		listed, err := url.Parse("//" + entry)
		switch {
		case err != nil || listed.Host != entry || listed.Hostname() == "" || strings.Contains(entry, "*"):
			return nil, fmt.Errorf("nsmf.hosts: %q is not a host: write a name or an address, with a port or without, as in smf.example.org:7777", entry)
		case listed.Port() == "":
			c.hosts[hostName(listed)] = true
		default:
			c.hosts[hostPort(listed)] = true
		}
	}
	return c, nil
}

func hostName(u *url.URL) string {
	if addr, err := netip.ParseAddr(u.Hostname()); err == nil {
		return addr.String()
	}
	return strings.ToLower(u.Hostname())
}

func hostPort(u *url.URL) string {
	usual := "80"
	if u.Scheme == "https" {
		usual = "443"
	}
	return net.JoinHostPort(hostName(u), cmp.Or(u.Port(), usual))
}

// resolve parses a URI that may be called. Its errors quote no path.
func (c *client) resolve(uri string) (*url.URL, error) {
	target, err := url.Parse(uri)
	if err != nil || target.Scheme != "http" && target.Scheme != "https" || target.Hostname() == "" || target.User != nil {
		return nil, fmt.Errorf("the URI %w: it must be absolute, http or https, with no user name", errNotAllowed)
	}
	if !c.hosts[hostName(target)] && !c.hosts[hostPort(target)] {
		return nil, fmt.Errorf("%q %w: add it to nsmf.hosts", hostPort(target), errNotAllowed)
	}
	return target, nil
}

// release calls Release SM Context (TS 29.502 5.2.2.4).
func (c *client) release(ctx context.Context, contextURI string, cause sbi.Cause, due func(context.Context) error) error {
	target, err := c.resolve(contextURI)
	if err != nil {
		return err
	}
	body, err := json.Marshal(map[string]sbi.Cause{"cause": cause})
	if err != nil {
		return err
	}
	return c.post(ctx, target.JoinPath("release"), body, due)
}

// notify sends an SmContextStatusNotification (TS 29.502 5.2.2.5).
func (c *client) notify(ctx context.Context, statusURI string, cause sbi.Cause) error {
	target, err := c.resolve(statusURI)
	if err != nil {
		return err
	}
	body, err := json.Marshal(map[string]map[string]string{"statusInfo": {"resourceStatus": "RELEASED", "cause": string(cause)}})
	if err != nil {
		return err
	}
	return c.post(ctx, target, body, func(context.Context) error { return nil })
}

// post follows redirects itself, so that each hop is to a listed host and still due.
func (c *client) post(ctx context.Context, target *url.URL, body []byte, due func(context.Context) error) error {
	for range 1 + maxRedirects {
		location, err := c.hop(ctx, target, body, due)
		if location == nil {
			return err
		}
		if target.Scheme == "https" && location.Scheme != "https" {
			return fmt.Errorf("a redirect that leaves TLS %w", errNotAllowed)
		}
		target, err = c.resolve(location.String())
		if err != nil {
			return fmt.Errorf("redirected: %w", err)
		}
	}
	return fmt.Errorf("a host behind more than %d redirects %w", maxRedirects, errNotAllowed)
}

// hop makes one request, and returns where it is redirected to, if anywhere.
func (c *client) hop(ctx context.Context, target *url.URL, body []byte, due func(context.Context) error) (*url.URL, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if err := due(ctx); err != nil {
		return nil, err
	}
	var sent atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { sent.Store(true) }})
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), bytes.NewReader(body))
	if err != nil {
		return nil, fmt.Errorf("the URI %w", errNotAllowed)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "idlewheel")
	resp, err := c.transport.RoundTrip(req)
	switch {
	case err != nil && sent.Load():
		return nil, fmt.Errorf("%w: %w", nf.ErrInDoubt, err)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", nf.ErrNoAnswer, err)
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 == 2 {
		return nil, nil
	}
	if resp.StatusCode == http.StatusTemporaryRedirect || resp.StatusCode == http.StatusPermanentRedirect {
		if location, err := target.Parse(resp.Header.Get("Location")); err == nil {
			return location, nil
		}
	}
	return nil, &statusError{code: resp.StatusCode, retryAfter: retry.Asked(resp.Header)}
}
