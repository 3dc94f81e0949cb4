package output

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"golang.org/x/time/rate"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/retry"
)

const (
	defaultRate = 2000 // events a second
	maxBatch    = 100  // events in one request
	timeout     = 10 * time.Second
)

// Webhook is one receiver. One goroutine uses it.
type Webhook struct {
	conf      config.Webhook
	host      string
	transport *http.Transport
	pace      *rate.Limiter
	notBefore time.Time // from the receiver's Retry-After
}

// NewWebhook returns a Webhook. It does not connect.
func NewWebhook(conf config.Webhook) (*Webhook, error) {
	target, err := url.Parse(conf.URL)
	if err != nil {
		return nil, fmt.Errorf("webhook: %w", err)
	}
	tlsConf, err := conf.TLS.Load()
	if err != nil {
		return nil, fmt.Errorf("webhook to %s: %w", target.Host, err)
	}
	perSecond := cmp.Or(conf.Rate, defaultRate)
	return &Webhook{
		conf:      conf,
		host:      target.Host,
		transport: &http.Transport{TLSClientConfig: tlsConf, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute},
		pace:      rate.NewLimiter(rate.Limit(perSecond), min(max(perSecond/10, 1), maxBatch)),
	}, nil
}

// Name tells the receiver from others without showing its URL, which may hold a secret.
func (h *Webhook) Name() string {
	sum := sha256.Sum256([]byte(h.conf.URL))
	return "webhook-" + hex.EncodeToString(sum[:6])
}

// Close drops the connection to the receiver.
func (h *Webhook) Close() { h.transport.CloseIdleConnections() }

// Deliver sends some of the entries from the start in one request, and returns
// how many are dealt with: accepted by the receiver, or not of its types.
func (h *Webhook) Deliver(ctx context.Context, entries []event.Entry) (int, error) {
	body, taken, sent := []byte{'['}, 0, 0
	for ; taken < len(entries) && sent < h.pace.Burst(); taken++ {
		if e := entries[taken]; h.wants(e) {
			body = append(e.AppendJSON(body), ',')
			sent++
		}
	}
	if sent == 0 {
		return taken, nil
	}
	body[len(body)-1] = ']'
	if !retry.Sleep(ctx, time.Until(h.notBefore)) {
		return 0, ctx.Err()
	}
	if err := h.pace.WaitN(ctx, sent); err != nil {
		return 0, err
	}
	if err := h.post(ctx, body); err != nil {
		return 0, fmt.Errorf("post to %s: %w", h.host, err)
	}
	return taken, nil
}

func (h *Webhook) wants(e event.Entry) bool {
	return len(h.conf.Types) == 0 || slices.ContainsFunc(h.conf.Types, func(t string) bool { return e.Is(event.Type(t)) })
}

// post uses the transport itself, which follows no redirect: subscribers'
// identities go to the configured URL and nowhere else.
func (h *Webhook) post(ctx context.Context, body []byte) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, h.conf.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if user := req.URL.User; user != nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	stamp := strconv.FormatInt(time.Now().Unix(), 10)
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "idlewheel")
	req.Header.Set("Idlewheel-Timestamp", stamp)
	req.Header.Set("Idlewheel-Signature", sign(h.conf.Secret, stamp, body))
	resp, err := h.transport.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 4096) // lets the connection be used again
	if resp.StatusCode/100 != 2 {
		h.notBefore = time.Now().Add(retry.Asked(resp.Header))
		return fmt.Errorf("it answered %d %s", resp.StatusCode, http.StatusText(resp.StatusCode))
	}
	return nil
}

func sign(secret, stamp string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(stamp + "."))
	mac.Write(body)
	return "sha256=" + hex.EncodeToString(mac.Sum(nil))
}
