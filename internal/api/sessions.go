package api

import (
	"context"
	"fmt"
	"iter"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// N4Session is a session of this host's UPF. Durations are in seconds.
type N4Session struct {
	Handle session.Handle `json:"handle" doc:"Names this session and no other, for explain, release and forget"`
	session.Identity
	State       session.State       `json:"state" enum:"watched,reporting,idle,no-timer,unwatched"`
	Unwatched   string              `json:"unwatched,omitempty" doc:"Why the session is unwatched; /v1/status has the remedy"`
	Timer       float64             `json:"timer,omitempty" doc:"Its inactivity timer in seconds, if it has one"`
	TimerSource session.TimerSource `json:"timerSource,omitempty" enum:"smf,ue,slice,rule,default,exempt"`
	TimerRule   session.RuleNumber  `json:"timerRule,omitempty" doc:"The entry of rules that gave its timer, counted from 1"`
	Idle        float64             `json:"idle" doc:"Seconds since its last activity; 0 while it is unwatched"`
	Age         float64             `json:"age" doc:"Seconds since its establishment"`
	Tunnels     []N4Tunnel          `json:"tunnels,omitempty"`
}

// N4Tunnel is one direction of a session's user traffic.
type N4Tunnel struct {
	Direction string     `json:"direction" enum:"received,sent" doc:"As the UPF sees it"`
	Address   netip.Addr `json:"address"`
	TEID      string     `json:"teid" example:"0x3e9"`
	// The rest is given only in an explanation.
	OnWire     netip.Addr `json:"onWire,omitzero" doc:"In an explanation, the address that an alias gives it"`
	LastPacket *float64   `json:"lastPacket,omitempty" doc:"In an explanation, the seconds since its last packet, if there has been one"`
}

func n4Tunnel(t pfcp.Tunnel, local bool) N4Tunnel {
	tunnel := N4Tunnel{Direction: "sent", Address: t.Addr, TEID: fmt.Sprintf("%#x", uint32(t.TEID))}
	if local {
		tunnel.Direction = "received"
	}
	return tunnel
}

// N4SessionPage is one page of a listing.
type N4SessionPage struct {
	Sessions []N4Session    `json:"sessions"`
	Next     session.Cursor `json:"next,omitempty" doc:"The cursor of the next page; absent on the last"`
}

type sessionsRequest struct {
	SUPI      string  `query:"supi" maxLength:"256" example:"imsi-999700000000007" doc:"A SUPI, or a bare IMSI"`
	UEAddress string  `query:"ueAddress" doc:"An IPv6 address matches by its first 64 bits"`
	SEID      string  `query:"seid" example:"0x3e9" doc:"The UPF's SEID or the SMF's"`
	SNSSAI    string  `query:"snssai" example:"1-00000a"`
	DNN       string  `query:"dnn" maxLength:"256"`
	State     string  `query:"state" enum:"watched,reporting,idle,no-timer,unwatched"`
	MinIdle   float64 `query:"minIdle" minimum:"0" maximum:"4294967295" doc:"Only sessions silent for this many seconds"`
	Cursor    int64   `query:"cursor" minimum:"0" maximum:"4294967295" doc:"The previous page's next"`
	Limit     int     `query:"limit" minimum:"1" maximum:"1000" default:"1000"`
}

func (r *sessionsRequest) query() (session.Query, error) {
	q := session.Query{
		DNN: r.DNN, State: session.State(r.State),
		From: session.Cursor(r.Cursor), Limit: r.Limit, WithTunnels: true,
	}
	if r.MinIdle > 0 && q.State == session.StateUnwatched {
		return q, &huma.ErrorDetail{Location: "query.minIdle", Message: "an unwatched session has no idle time: leave one filter out", Value: r.MinIdle}
	}
	if r.MinIdle > 0 {
		q.MinIdle = time.Duration(r.MinIdle * float64(time.Second))
	}
	var err error
	if r.SUPI != "" {
		q.SUPI, err = sbi.ParseSUPI(r.SUPI)
		if err != nil {
			return q, &huma.ErrorDetail{Location: "query.supi", Message: err.Error(), Value: r.SUPI}
		}
	}
	if r.UEAddress != "" {
		q.UEAddress, err = netip.ParseAddr(r.UEAddress)
		if err != nil {
			return q, &huma.ErrorDetail{Location: "query.ueAddress", Message: "expected an IPv4 or IPv6 address", Value: r.UEAddress}
		}
		q.UEAddress = q.UEAddress.Unmap()
	}
	if r.SEID != "" {
		q.SEID, err = session.ParseSEID(r.SEID)
		if err != nil {
			return q, &huma.ErrorDetail{Location: "query.seid", Message: err.Error(), Value: r.SEID}
		}
	}
	if r.SNSSAI != "" {
		q.SNSSAI, err = sbi.ParseSNSSAI(r.SNSSAI)
		if err != nil {
			return q, &huma.ErrorDetail{Location: "query.snssai", Message: err.Error(), Value: r.SNSSAI}
		}
	}
	return q, nil
}

// MountSessions serves /v1/sessions and the host's part of /v1/status.
func (s *Server) MountSessions(sessions session.Service, packets func() (PacketCounts, error)) {
	s.OnStatus(func(ctx context.Context, status *Status) error {
		stats, err := sessions.Stats(ctx)
		if err != nil {
			return err
		}
		counters, err := packets()
		if err != nil {
			return err
		}
		status.Host = hostStatus(stats, counters)
		return nil
	})

	huma.Register(s.api, huma.Operation{
		OperationID: "listSessions", Method: http.MethodGet, Path: "/v1/sessions",
		Summary:     "List the sessions seen on N4",
		Description: "A page may be short or empty and still have a next: follow it until it is absent.",
	}, func(ctx context.Context, r *sessionsRequest) (*reply[N4SessionPage], error) {
		q, err := r.query()
		if err != nil {
			return nil, huma.Error422UnprocessableEntity("validation failed", err)
		}
		page, err := sessions.Sessions(ctx, q)
		if err != nil {
			return nil, sessionsUnavailable(err)
		}
		body := N4SessionPage{Sessions: make([]N4Session, 0, len(page.Sessions)), Next: page.Next}
		for _, info := range page.Sessions {
			if info.State != session.StateUnwatched || q.MinIdle == 0 {
				body.Sessions = append(body.Sessions, n4Session(sessions.Epoch(), info))
			}
		}
		return &reply[N4SessionPage]{body}, nil
	})
}

func inSeconds(d time.Duration) float64 { return float64(d.Milliseconds()) / 1000 }

func n4Session(epoch session.Epoch, info session.Info) N4Session {
	if info.State == session.StateUnwatched {
		info.Idle = 0 // it may be busy, and a script may release what is listed as idle
	}
	var tunnels []N4Tunnel
	for i, t := range slices.Concat(info.Local, info.Peers) {
		tunnels = append(tunnels, n4Tunnel(t, i < len(info.Local)))
	}
	return N4Session{
		Handle: session.HandleOf(epoch, info.Ref), Identity: info.Identity, State: info.State, Unwatched: info.Unwatched.String(),
		Timer: inSeconds(info.Timer), TimerSource: info.TimerSource, TimerRule: info.TimerRule,
		Idle: inSeconds(info.Idle), Age: inSeconds(info.Age), Tunnels: tunnels,
	}
}

// Sessions yields the sessions that match q's filters, a page at a time. An
// error ends the sequence.
func (c *Client) Sessions(ctx context.Context, q session.Query) iter.Seq2[N4Session, error] {
	params := url.Values{}
	for name, value := range map[string]string{"supi": string(q.SUPI), "snssai": q.SNSSAI.String(), "dnn": q.DNN, "state": string(q.State)} {
		if value != "" {
			params.Set(name, value)
		}
	}
	if q.UEAddress.IsValid() {
		params.Set("ueAddress", q.UEAddress.String())
	}
	if q.SEID != 0 {
		params.Set("seid", q.SEID.String())
	}
	if q.MinIdle > 0 {
		params.Set("minIdle", strconv.FormatFloat(q.MinIdle.Seconds(), 'f', -1, 64))
	}
	return func(yield func(N4Session, error) bool) {
		for cursor, more := session.Cursor(0), true; more; {
			params.Set("cursor", strconv.FormatUint(uint64(cursor), 10))
			var page N4SessionPage
			if err := c.Do(ctx, http.MethodGet, "/v1/sessions?"+params.Encode(), nil, &page); err != nil {
				yield(N4Session{}, err)
				return
			}
			for _, s := range page.Sessions {
				if !yield(s, nil) {
					return
				}
			}
			cursor, more = page.Next, page.Next != 0
		}
	}
}

func sessionsUnavailable(err error) error {
	return huma.Error503ServiceUnavailable("the sessions cannot be read now", err)
}
