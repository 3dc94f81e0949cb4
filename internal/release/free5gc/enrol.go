package free5gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/google/uuid"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
)

const (
	// idKey holds the NF instance id. The NRF never expires a profile, so a new
	// id at each start would leave one behind at each crash.
	idKey = "nf-instance-id"
	// recheck is how long it is believed that OAuth is off, and how long an old
	// token serves when no new one can be had.
	recheck = time.Minute
	// refusalLasts spaces the attempts to get a token.
	refusalLasts = time.Second
)

// scopes are tried in order. Before v4.2.3 the AMF's callbacks are no service,
// and need no token.
var scopes = map[nf.Type][]string{
	nf.NRF: {"nnrf-disc nnrf-nfm"},
	nf.SMF: {"nsmf-pdusession nsmf-oam"},
	nf.AMF: {"namf-comm namf-oam namf-callback", "namf-comm namf-oam"},
}

var errUnknownClient = errors.New("the NRF does not accept idlewheel's registration")

// enrolment registers at the NRF as an AF, and gets the tokens. A token gives
// power over every subscriber and cannot be revoked, so it stays in memory.
type enrolment struct {
	client *nf.Client
	nrf    nf.Peer
	values release.Values

	turn       chan struct{} // held while the NRF is asked; guards the rest
	id         string
	registered bool
	// inherited says that the NRF had the profile already, and so wrote no certificate for it.
	inherited bool
	oauth     bool
	grants    map[nf.Type]grant
}

type grant struct {
	token string // empty while OAuth is off
	err   error
	renew time.Time
}

func newEnrolment(env release.Env) *enrolment {
	return &enrolment{nrf: nf.At(nf.NRF, env.Config.NRF), values: env.Values, turn: make(chan struct{}, 1), grants: map[nf.Type]grant{}}
}

func (e *enrolment) token(ctx context.Context, target nf.Type, rejected string) (string, error) {
	if e.nrf.Root == "" {
		return "", nil
	}
	select {
	case e.turn <- struct{}{}:
		defer func() { <-e.turn }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	old := e.grants[target]
	if rejected != "" && rejected == old.token {
		old = grant{}
	}
	if time.Now().Before(old.renew) {
		return old.token, old.err
	}
	// No record of a job's calls may see the answer.
	granted, err := e.obtain(nf.WithTrace(ctx, func(string, *nf.Response, error) {}), target)
	switch {
	case err == nil:
	case ctx.Err() != nil:
		return "", err
	case old.err == nil && !old.renew.IsZero():
		// Releases that have begun must not wait for an NRF that is away.
		granted = grant{token: old.token, renew: time.Now().Add(recheck)}
	default:
		granted = grant{err: err, renew: time.Now().Add(refusalLasts)}
	}
	e.grants[target] = granted
	return granted.token, granted.err
}

func (e *enrolment) obtain(ctx context.Context, target nf.Type) (grant, error) {
	if e.registered && e.oauth {
		if granted, err := e.request(ctx, target); err == nil || errors.Is(err, nf.ErrNoAnswer) {
			return granted, err
		}
	}
	// An NRF that restarts forgets all profiles, and may change its mind about OAuth.
	if err := e.register(ctx); err != nil {
		return grant{}, err
	}
	if !e.oauth {
		return grant{renew: time.Now().Add(recheck)}, nil
	}
	granted, err := e.request(ctx, target)
	if !errors.Is(err, errUnknownClient) {
		return granted, err
	}
	// The NRF gives the same answer when it knows no function of the target's type.
	if target != nf.NRF {
		_, err = e.request(ctx, nf.NRF)
		if err == nil {
			return grant{}, fmt.Errorf("no %s is registered at %s", target, e.nrf)
		}
	}
	if !errors.Is(err, errUnknownClient) || !e.inherited {
		return grant{}, err
	}
	// It has kept the profile but lost its certificate, which only a new one gets.
	e.id = ""
	if err := e.values.Put(ctx, idKey, nil); err != nil {
		return grant{}, err
	}
	if err := e.register(ctx); err != nil {
		return grant{}, err
	}
	return e.request(ctx, target)
}

func (e *enrolment) identify(ctx context.Context) error {
	stored, err := e.values.Get(idKey)
	if err != nil {
		return err
	}
	id, err := uuid.ParseBytes(stored)
	if err != nil {
		id = uuid.New()
		if err := e.values.Put(ctx, idKey, []byte(id.String())); err != nil {
			return err
		}
	}
	e.id, e.inherited = id.String(), true
	return nil
}

func (e *enrolment) profilePath() string { return "/nnrf-nfm/v1/nf-instances/" + e.id }

func (e *enrolment) register(ctx context.Context) error {
	if e.id == "" {
		if err := e.identify(ctx); err != nil {
			return fmt.Errorf("keep the NF instance id: %w", err)
		}
	}
	resp, err := e.client.Do(ctx, nf.Request{
		To: e.nrf, Method: http.MethodPut, Path: e.profilePath(), Anonymous: true,
		Body: nf.JSON(`{"nfInstanceId":"` + e.id + `","nfType":"AF","nfStatus":"REGISTERED"}`),
	})
	if err != nil {
		return fmt.Errorf("register: %w", err)
	}
	var profile struct{ CustomInfo struct{ OAuth2 bool } }
	if resp.Status != http.StatusCreated && resp.Status != http.StatusOK || resp.Decode(&profile) != nil {
		return fmt.Errorf("register: %w", resp.Unexpected(e.nrf))
	}
	e.registered, e.oauth = true, profile.CustomInfo.OAuth2
	e.inherited = e.inherited && resp.Status == http.StatusOK
	return nil
}

// request asks for a token. Its errors quote nothing of an answer that may hold one.
func (e *enrolment) request(ctx context.Context, target nf.Type) (grant, error) {
	for _, scope := range scopes[target] {
		form := url.Values{
			"grant_type": {"client_credentials"}, "nfInstanceId": {e.id}, "nfType": {string(nf.AF)},
			"targetNfType": {string(target)}, "scope": {scope},
		}
		resp, err := e.client.Do(ctx, nf.Request{
			To: e.nrf, Path: "/oauth2/token", Anonymous: true,
			Body: nf.Body{Type: "application/x-www-form-urlencoded", Data: []byte(form.Encode())},
		})
		if err != nil {
			return grant{}, err
		}
		var answer struct {
			Token   string `json:"access_token"`
			Seconds uint32 `json:"expires_in"`
			Error   string `json:"error"`
		}
		_ = resp.Decode(&answer) // whatever of it fits
		switch {
		case resp.Status == http.StatusOK && answer.Token != "":
			life := cmp.Or(time.Duration(answer.Seconds)*time.Second, recheck)
			return grant{token: answer.Token, renew: time.Now().Add(life / 4 * 3)}, nil
		case answer.Error == "invalid_client":
			return grant{}, errUnknownClient
		case answer.Error != "invalid_scope":
			return grant{}, fmt.Errorf("%s gave no token, but status %d %+.40q", e.nrf, resp.Status, answer.Error)
		}
	}
	return grant{}, fmt.Errorf("the %s's serviceNameList lacks one of %s", target, scopes[target][0])
}

// leave removes the profile from the NRF. No other call may be under way.
func (e *enrolment) leave(ctx context.Context) error {
	if !e.registered {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	resp, err := e.client.Do(ctx, nf.Request{To: e.nrf, Method: http.MethodDelete, Path: e.profilePath()})
	if err == nil && resp.Status != http.StatusNoContent && resp.Status != http.StatusNotFound {
		return resp.Unexpected(e.nrf)
	}
	return err
}
