// Package nf calls a core's network functions over their service-based
// interfaces (TS 29.500), and finds them through the NRF.
package nf

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
)

const (
	callTimeout = 5 * time.Second
	dialTimeout = time.Second // short, since the stamps may have been read before it
	// pingAfter is longer than any call, so that a slow peer is never hung up on.
	pingAfter = 20 * time.Second
	maxBody   = 1 << 20
	// userAgent starts with an NF type, which an SCP may insist on.
	userAgent = "AF-idlewheel"
)

var (
	// ErrNoAnswer marks a call that got no answer.
	ErrNoAnswer = errors.New("no answer")
	// ErrInDoubt is an ErrNoAnswer whose request may have taken effect.
	ErrInDoubt = fmt.Errorf("%w to a request that was sent", ErrNoAnswer)
)

// Type is a kind of network function, as the NRF spells it.
type Type string

// The types that idlewheel calls, or calls itself.
const (
	AF  Type = "AF"
	AMF Type = "AMF"
	NRF Type = "NRF"
	SCP Type = "SCP"
	SMF Type = "SMF"
)

// Peer is one network function. It may be stored with a job.
type Peer struct {
	Type Type `json:"type"`
	// Root is its apiRoot, such as http://127.0.0.4:7777, with no slash at the end.
	Root string `json:"root"`
	// N4 is an SMF's address on N4, where the operator has given it.
	N4 netip.Addr `json:"n4,omitzero"`
}

// At returns the peer at a URL.
func At(t Type, url string) Peer { return Peer{Type: t, Root: strings.TrimRight(url, "/")} }

func (p Peer) String() string { return string(p.Type) + " " + p.Root }

// Request is one call.
type Request struct {
	To Peer
	// Via is the root of an SCP to go through, if any.
	Via string
	// Method is POST by default. Path has its query, and is escaped already.
	Method, Path string
	Body         Body
	// Timeout is 5 s by default, and MaxAnswer 1 MiB.
	Timeout   time.Duration
	MaxAnswer int64
	// Anonymous sends no token.
	Anonymous bool
	// Before, if set, is called last before each sending. Its error ends the call.
	Before func(context.Context) error
}

// Body is the content of a request. The zero value is none.
type Body struct {
	Type string
	Data []byte
}

// JSON returns a body with this JSON text.
func JSON(text string) Body { return Body{"application/json", []byte(text)} }

// Response is an answer, whatever its status.
type Response struct {
	Status int
	Body   []byte
}

// Decode reads a JSON body into v.
func (r *Response) Decode(v any) error {
	if err := json.Unmarshal(r.Body, v); err != nil {
		return fmt.Errorf("the answer cannot be read: %w", err)
	}
	return nil
}

// Problem returns the words of a ProblemDetails body, bare or under "error".
func (r *Response) Problem() string {
	type details struct{ Title, Cause, Detail string }
	var body struct {
		details
		Error details
	}
	_ = json.Unmarshal(r.Body, &body) // whatever of it fits
	return cmp.Or(body.Error.Title, body.Error.Cause, body.Error.Detail, body.Title, body.Cause, body.Detail)
}

// String gives the status, and the peer's own words in quotes.
func (r *Response) String() string {
	if problem := r.Problem(); problem != "" {
		return fmt.Sprintf("%d %+.100q", r.Status, problem)
	}
	return fmt.Sprintf("%d %s", r.Status, http.StatusText(r.Status))
}

// Unexpected returns the error for an answer that the caller has no use for.
func (r *Response) Unexpected(from Peer) error { return fmt.Errorf("%s answered %s", from, r) }

// Options are a Client's settings.
type Options struct {
	TLS config.ClientTLS
	// HTTP1 speaks HTTP/1.1. Otherwise an http URL means HTTP/2 with prior knowledge.
	HTTP1 bool
	// Token, if set, returns the bearer token for a type of peer, or "" for none.
	// After a 401 it is asked once more, with the token that was rejected.
	Token func(ctx context.Context, target Type, rejected string) (string, error)
}

// Client makes calls. It follows no redirect, uses no proxy, and is safe for concurrent use.
type Client struct {
	token     func(context.Context, Type, string) (string, error)
	transport *http.Transport
}

// NewClient returns a Client, which has no connection yet.
func NewClient(opts Options) (*Client, error) {
	tlsConf, err := opts.TLS.Load()
	if err != nil {
		return nil, err
	}
	var protocols http.Protocols
	protocols.SetHTTP1(opts.HTTP1)
	protocols.SetHTTP2(!opts.HTTP1)
	protocols.SetUnencryptedHTTP2(!opts.HTTP1)
	return &Client{token: opts.Token, transport: &http.Transport{
		Protocols:           &protocols,
		TLSClientConfig:     tlsConf,
		DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout:     time.Minute,
		MaxIdleConnsPerHost: 64,
		DisableCompression:  true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: callTimeout},
	}}, nil
}

// Close closes the connections that are not in use.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// Do makes a call. An error that is not ErrInDoubt means that it had no effect.
func (c *Client) Do(ctx context.Context, req Request) (*Response, error) {
	if c.token == nil || req.Anonymous {
		return c.send(ctx, &req, "")
	}
	var rejected string
	for again := true; ; again = false {
		token, err := c.token(ctx, req.To.Type, rejected)
		if err != nil {
			return nil, fmt.Errorf("get a token for the %s: %v", req.To.Type, err) //nolint:errorlint // its doubt is not this call's
		}
		resp, err := c.send(ctx, &req, token)
		if err != nil || resp.Status != http.StatusUnauthorized || !again {
			return resp, err
		}
		rejected = token
	}
}

func (c *Client) send(ctx context.Context, req *Request, token string) (*Response, error) {
	out, err := http.NewRequest(cmp.Or(req.Method, http.MethodPost), cmp.Or(req.Via, req.To.Root)+req.Path, bytes.NewReader(req.Body.Data))
	if err != nil {
		return nil, fmt.Errorf("%s cannot be called: %w", req.To, errors.Unwrap(err))
	}
	out.Header.Set("User-Agent", userAgent)
	if req.Body.Type != "" {
		out.Header.Set("Content-Type", req.Body.Type)
	}
	if req.Via != "" {
		out.Header.Set("3gpp-Sbi-Target-apiRoot", req.To.Root)
	}
	if token != "" {
		out.Header.Set("Authorization", "Bearer "+token)
	}
	if req.Before != nil {
		if err := req.Before(ctx); err != nil {
			return nil, err
		}
	}
	resp, err := c.exchange(ctx, req, out)
	if trace, ok := ctx.Value(traceKey{}).(Trace); ok {
		trace(out.Method+" "+req.To.Root+req.Path, resp, err)
	}
	return resp, err
}

func (c *Client) exchange(ctx context.Context, req *Request, out *http.Request) (*Response, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(req.Timeout, callTimeout))
	defer cancel()
	resp, err := RoundTrip(ctx, c.transport, out)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", req.To, err)
	}
	defer resp.Body.Close()
	limit := cmp.Or(req.MaxAnswer, maxBody)
	body, err := io.ReadAll(io.LimitReader(resp.Body, limit+1))
	if int64(len(body)) > limit {
		err = fmt.Errorf("its answer has more than %d bytes", limit)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w: %w", req.To, ErrInDoubt, err)
	}
	return &Response{Status: resp.StatusCode, Body: body}, nil
}

// RoundTrip sends one request. Its error is an ErrNoAnswer, and an ErrInDoubt
// once any of the request has been written.
func RoundTrip(ctx context.Context, transport http.RoundTripper, req *http.Request) (*http.Response, error) {
	var sent atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { sent.Store(true) }})
	resp, err := transport.RoundTrip(req.WithContext(ctx))
	switch {
	case err != nil && sent.Load():
		return nil, fmt.Errorf("%w: %w", ErrInDoubt, err)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	return resp, nil
}

// Trace is told of each request that was tried, with its answer or its error.
type Trace func(request string, resp *Response, err error)

type traceKey struct{}

// WithTrace returns a context whose calls are told to trace.
func WithTrace(ctx context.Context, trace Trace) context.Context {
	return context.WithValue(ctx, traceKey{}, trace)
}
