package nsmf

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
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
	hosts
	transport *http.Transport
}

func newClient(conf config.Nsmf) (*client, error) {
	tlsConf, err := conf.TLS.Load()
	if err != nil {
		return nil, fmt.Errorf("nsmf: %w", err)
	}
	allowed, err := parseHosts(conf.Hosts)
	if err != nil {
		return nil, err
	}
	// With HTTP/1 left out, an http URI means HTTP/2 with prior knowledge (TS 29.500 5.2).
	var protocols http.Protocols
	protocols.SetHTTP2(true)
	protocols.SetUnencryptedHTTP2(true)
	return &client{hosts: allowed, transport: &http.Transport{
		Protocols:           &protocols,
		TLSClientConfig:     tlsConf,
		DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout:     time.Minute,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: callTimeout, PingTimeout: callTimeout},
	}}, nil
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
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), bytes.NewReader(body))
	if err != nil {
		return nil, fmt.Errorf("the URI %w", errNotAllowed)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "idlewheel")
	resp, err := nf.RoundTrip(ctx, c.transport, req)
	if err != nil {
		return nil, err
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
