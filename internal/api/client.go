package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/danielgtaylor/huma/v2"
)

// ErrNotRunning means that nothing serves a state folder's socket.
var ErrNotRunning = errors.New("no idlewheel is running")

// answerTimeout is how long a client waits for a response to begin.
const answerTimeout = 30 * time.Second

// Client calls the instance of one state folder over its Unix socket.
type Client struct {
	stateDir string
	http     http.Client
}

// NewClient returns a client for the instance in stateDir. It connects on use.
func NewClient(stateDir string) *Client {
	return &Client{stateDir: stateDir, http: http.Client{Transport: &http.Transport{
		DialContext:           func(ctx context.Context, _, _ string) (net.Conn, error) { return dialSocket(ctx, stateDir) },
		ResponseHeaderTimeout: answerTimeout,
		MaxIdleConnsPerHost:   16,
	}}}
}

// Close drops the connections that are not in use.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// Problem is the server's refusal of a request.
type Problem struct{ huma.ErrorModel }

func (p *Problem) Error() string {
	if p.Status == http.StatusGone {
		return p.Detail // its errors say the same for programs
	}
	var b strings.Builder
	b.WriteString(p.Detail)
	for _, e := range p.Errors {
		b.WriteString(": " + strings.TrimSpace(e.Location+" "+e.Message))
	}
	return b.String()
}

// Do sends in as JSON to path, which may have a query, and reads the answer
// into out. Either may be nil. A refusal is a *Problem.
func (c *Client) Do(ctx context.Context, method, path string, in, out any) error {
	var body io.Reader
	if in != nil {
		data, err := json.Marshal(in)
		if err != nil {
			return fmt.Errorf("encode the request: %w", err)
		}
		body = bytes.NewReader(data)
	}
	answer, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	defer answer.Close()
	if out != nil {
		if err := json.NewDecoder(answer).Decode(out); err != nil {
			return fmt.Errorf("read idlewheel's answer: %w", err)
		}
	}
	_, err = io.Copy(io.Discard, answer) // so that the connection is used again
	return err
}

// Stream returns the body of a GET of path. The caller closes it.
func (c *Client) Stream(ctx context.Context, path string) (io.ReadCloser, error) {
	return c.send(ctx, http.MethodGet, path, nil)
}

func (c *Client) send(ctx context.Context, method, path string, body io.Reader) (io.ReadCloser, error) {
	req, err := http.NewRequestWithContext(ctx, method, "http://idlewheel"+path, body)
	if err != nil {
		return nil, err
	}
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, c.explain(err)
	}
	if resp.StatusCode < http.StatusMultipleChoices {
		return resp.Body, nil
	}
	defer resp.Body.Close()
	problem := &Problem{}
	if json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(problem) != nil || problem.Detail == "" {
		problem.Detail = resp.Status
	}
	problem.Status = resp.StatusCode
	return nil, problem
}

// explain turns a failure to reach the socket into its cause and remedy.
func (c *Client) explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w on %s: start it with \"idlewheel run\", or name its folder with --state-dir", ErrNotRunning, c.stateDir)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%s is private to the user that runs idlewheel: try again with sudo", SocketPath(c.stateDir))
	}
	if failed, ok := errors.AsType[*url.Error](err); ok {
		err = failed.Err
	}
	return fmt.Errorf("ask idlewheel at %s: %w", SocketPath(c.stateDir), err)
}
