package free5gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/free5gc/gtp5g"
	"github.com/idlewheel/idlewheel/internal/release/nf"
)

// nobody is a SUPI that no network has, since no country has the code 000.
const nobody = "imsi-000000000000000"

// Check tries the NRF, the tokens and each function's routes, and tells how the join stands. It makes no listing.
func (a *adapter) Check(ctx context.Context) []release.Finding {
	var findings []release.Finding
	if a.enrolment.nrf.Root != "" {
		findings = a.checkNRF(ctx)
		if findings[len(findings)-1].Severe {
			return findings
		}
	}
	findings = append(findings, a.checkPeers(ctx, a.smfs, nf.SMF, "/nsmf-oam/v1/user-plane-info/"), a.checkPeers(ctx, a.amfs, nf.AMF, listingPath+"/"+nobody), a.checkJoin())
	if fault := a.adoption.fault.Load(); fault != nil && *fault != nil {
		findings = append(findings, checkAdoption(*fault))
	}
	return findings
}

func (a *adapter) checkNRF(ctx context.Context) []release.Finding {
	nrf := a.enrolment.nrf
	token, err := a.enrolment.token(ctx, nf.NRF, "")
	if err == nil {
		_, err = a.smfs.Fresh(ctx)
	}
	if err != nil {
		return []release.Finding{{
			Check: "nrf", Found: err.Error(), Severe: true,
			Remedy: "give --nrf the nrfUri of free5GC's smfcfg.yaml; an NRF on https needs release.tls with a client certificate from its root",
		}}
	}
	tokens := release.Finding{Check: "tokens", Found: "the NRF grants them for the SMF and the AMF"}
	if token == "" {
		tokens.Found = "none is needed, since OAuth is off"
	}
	for _, target := range []nf.Type{nf.SMF, nf.AMF} {
		if _, err := a.enrolment.token(ctx, target, ""); err != nil {
			tokens.Found, tokens.Severe = err.Error(), true
			tokens.Remedy = fmt.Sprintf("start the %s with %s in its serviceNameList; it registers only when it starts", target, scopes[target][0])
		}
	}
	return []release.Finding{{Check: "nrf", Found: "registered as an AF at " + nrf.Root}, tokens}
}

// checkPeers reads a route of each function of one type.
func (a *adapter) checkPeers(ctx context.Context, directory *nf.Directory, kind nf.Type, path string) release.Finding {
	name := strings.ToLower(string(kind))
	peers, err := directory.Some(ctx)
	if err != nil {
		return release.Finding{Check: name, Found: err.Error(), Remedy: fmt.Sprintf("start the %s, or give its address under release.%ss", kind, name), Severe: true}
	}
	finding := release.Finding{Check: name}
	var answering []string
	for _, peer := range peers {
		resp, err := a.client.Do(ctx, nf.Request{To: peer, Method: http.MethodGet, Path: path})
		switch {
		case err != nil:
			finding.Found = err.Error()
			finding.Remedy = fmt.Sprintf("start it; if this host reaches it at another address, give that under release.%ss", name)
		case resp.Status == http.StatusOK, resp.Problem() == "CONTEXT_NOT_FOUND":
			answering = append(answering, peer.Root)
		case resp.Status == http.StatusUnauthorized:
			finding.Found, finding.Remedy = resp.Unexpected(peer).Error(), "give --nrf the NRF of this core, whose tokens it asks for"
		default:
			finding.Found, finding.Remedy = resp.Unexpected(peer).Error(), fmt.Sprintf("put n%s-oam in its serviceNameList", name)
		}
	}
	finding.Found = cmp.Or(finding.Found, "answers at "+strings.Join(answering, ", "))
	finding.Severe = len(answering) == 0
	return finding
}

// checkJoin gives the commonest reason for which sessions have no name.
func (a *adapter) checkJoin() release.Finding {
	strangers := a.roster.strangers()
	all := max(a.roster.size(), len(strangers))
	finding := release.Finding{Check: "join", Found: fmt.Sprintf("%d of %d sessions have their subscriber and slice", all-len(strangers), all)}
	reasons := map[string]int{}
	var commonest error
	for _, s := range strangers {
		if s.why != nil {
			reasons[s.why.Error()]++
			if commonest == nil || reasons[s.why.Error()] > reasons[commonest.Error()] {
				commonest = s.why
			}
		}
	}
	if commonest != nil {
		_, mild := errors.AsType[doubt](commonest)
		count := reasons[commonest.Error()]
		finding.Found += fmt.Sprintf("; for %d, which cannot be released: %v", count, commonest)
		finding.Remedy = "`idlewheel explain` gives the reason for one session; check that the NRF is that of this UPF's core"
		finding.Severe = count == all && !mild
	}
	return finding
}

func checkAdoption(fault error) release.Finding {
	if errors.Is(fault, gtp5g.ErrAbsent) {
		return release.Finding{Check: "adoption", Found: "sessions older than the first start are not adopted, since " + fault.Error()}
	}
	return release.Finding{
		Check: "adoption", Found: "sessions older than the first start are not all adopted: " + fault.Error(),
		Remedy: "each start tries again; a session that is not adopted is followed once its UE has set it up anew",
	}
}
