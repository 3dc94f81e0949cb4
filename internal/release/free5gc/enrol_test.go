package free5gc

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/lab/free5gctest"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
)

const tokenPath = "/oauth2/token"

func fixedAddresses(r *rig, env *release.Env) {
	env.Config = config.Release{SMFs: []config.SMF{{URL: r.core.SMFs[0]}}, AMFs: r.core.AMFs}
}

// expire makes each token due for renewal.
func (r *rig) expire() {
	for target, g := range r.enrolment.grants {
		g.renew = time.Now()
		r.enrolment.grants[target] = g
	}
}

func TestOneProfileServesAcrossRestarts(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	r.wantClean(r.named(1))
	r.wantClean(r.named(2))
	r.wantRequests(tokenPath, 3)
	before := r.core.Profiles()
	r.restart()
	r.wantClean(r.named(3))
	if after := r.core.Profiles(); len(after) != 1 || !slices.Equal(before, after) {
		t.Errorf("the NRF had %v, and has %v", before, after)
	}
}

func TestReleasesGoOnWhateverBecomesOfTheNRF(t *testing.T) {
	for name, mishap := range map[string]func(*rig){
		"it is replaced": func(r *rig) { r.core.ReplaceNRF() },
		"it loses the certificate": func(r *rig) {
			r.core.LoseCertificates()
			r.expire()
		},
		"it loses the certificate while idlewheel is down": func(r *rig) {
			r.core.LoseCertificates()
			r.restart()
		},
		"it is away when the tokens are due": func(r *rig) {
			r.expire()
			for range 3 {
				r.core.HangUp(tokenPath, false, func() {})
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, free5gctest.Config{})
			u := r.named(1)
			mishap(r)
			r.wantClean(u)
		})
	}
}

func TestAnNRFThatAcceptsNobodyGetsNoHeapOfProfiles(t *testing.T) {
	r := newRig(t, free5gctest.Config{})
	for range 50 {
		r.core.Answer(tokenPath, http.StatusBadRequest, `{"error":"invalid_client"}`)
	}
	for range 5 {
		if _, err := r.enrolment.token(t.Context(), nf.SMF, ""); err == nil {
			t.Fatal("there is a token")
		}
		r.expire()
	}
	if profiles := r.core.Profiles(); len(profiles) != 1 {
		t.Errorf("the NRF has %v", profiles)
	}
}

func TestCoresThatNeedFewerTokens(t *testing.T) {
	for _, r := range []*rig{
		newRig(t, free5gctest.Config{NoOAuth: true}),
		newRig(t, free5gctest.Config{NoOAuth: true}, fixedAddresses),
		newRig(t, free5gctest.Config{OpenCallbacks: true}),
	} {
		r.wantClean(r.named(1))
	}
}

func TestTLSWithAClientCertificate(t *testing.T) {
	model := httptest.NewTLSServer(nil) // for its certificate
	model.Close()
	key, err := x509.MarshalPKCS8PrivateKey(model.TLS.Certificates[0].PrivateKey)
	file := filepath.Join(t.TempDir(), "both.pem")
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: model.Certificate().Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	if err := errors.Join(err, os.WriteFile(file, both, 0o600)); err != nil {
		t.Fatal(err)
	}
	r := newRig(t, free5gctest.Config{TLS: &tls.Config{ClientAuth: tls.RequireAnyClientCert}}, func(_ *rig, env *release.Env) {
		env.Config.TLS = config.ClientTLS{CAFile: file, CertFile: file, KeyFile: file}
	})
	r.wantClean(r.named(1))
}

func TestTokensStayInMemory(t *testing.T) {
	var seen bytes.Buffer
	r := newRig(t, free5gctest.Config{}, func(_ *rig, env *release.Env) { env.Log = slog.New(slog.NewTextHandler(&seen, nil)) })
	job := r.job(r.named(1).n4)
	r.restart()
	ctx := nf.WithTrace(t.Context(), func(request string, resp *nf.Response, _ error) { fmt.Fprintf(&seen, "%s %s", request, resp.Body) })
	for job.Step != "" {
		job.Step = r.Step(ctx, job).Next
		seen.Write(job.State)
	}
	fmt.Fprint(&seen, r.Check(ctx))
	for _, value := range r.env.Values.(*values).Range {
		seen.Write(value.([]byte))
	}
	if tokens := r.core.Tokens(); len(tokens) == 0 || slices.ContainsFunc(tokens, func(token string) bool { return strings.Contains(seen.String(), token) }) {
		t.Errorf("one of %v is in %s", tokens, &seen)
	}
}

func TestCheckNamesWhatIsWrong(t *testing.T) {
	for name, c := range map[string]struct {
		core         free5gctest.Config
		settings     []func(*rig, *release.Env)
		mishap       func(*rig)
		check, words string
	}{
		"nothing":           {},
		"no NRF":            {mishap: func(r *rig) { r.core.Close() }, check: "nrf", words: "no answer"},
		"no SMF":            {mishap: func(r *rig) { r.core.Withdraw("SMF") }, check: "tokens", words: "no SMF is registered"},
		"no AMF, no tokens": {core: free5gctest.Config{NoOAuth: true}, mishap: func(r *rig) { r.core.Withdraw("AMF") }, check: "amf", words: "lists no AMF"},
		"no --nrf":          {settings: []func(*rig, *release.Env){fixedAddresses}, check: "smf", words: "give --nrf"},
		"no OAM":            {mishap: func(r *rig) { r.core.Answer(nobody, http.StatusNotFound, "") }, check: "amf", words: "namf-oam"},
		"no pairing":        {core: free5gctest.Config{SMFs: 2}, check: "join", words: "0 of 1 sessions"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.core, c.settings...)
			if c.mishap != nil {
				c.mishap(r)
			}
			r.named(1)
			findings := r.Check(t.Context())
			var first release.Finding
			if at := slices.IndexFunc(findings, func(f release.Finding) bool { return f.Remedy != "" }); at >= 0 {
				first = findings[at]
			}
			if first.Check != c.check || first.Severe != (c.check != "") || !strings.Contains(first.Found+first.Remedy, c.words) {
				t.Errorf("the findings are %+v", findings)
			}
		})
	}
}
