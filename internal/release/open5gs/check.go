package open5gs

import (
	"context"
	"fmt"
	"strings"

	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/nf"
	"github.com/idlewheel/idlewheel/internal/session"
)

// nobody is a subscriber that no core has.
var nobody = owner{"imsi-000000000000000", 1}

// Check asks each function about a session that cannot exist, and looks at what N4 gives.
func (a *adapter) Check(ctx context.Context) []release.Finding {
	scps, err := a.scps.Fresh(ctx)
	if err != nil {
		return []release.Finding{{Check: "nrf", Found: err.Error(), Remedy: "check --nrf, and that this host can reach the NRF", Severe: true}}
	}
	var via string
	way := release.Finding{Check: "scp", Found: errNoSCP.Error(), Remedy: noSCPRemedy, Severe: true}
	switch {
	case len(scps) > 0:
		via = scps[0].Root
		way = release.Finding{Check: "scp", Found: "calls go through " + via}
	case a.env.Config.RiskSMFCrash:
		way = release.Finding{Check: "scp", Found: "there is none, so calls go direct, as release.riskSmfCrash allows"}
	}
	return []release.Finding{
		way,
		reach(ctx, "smf", a.smfs, func(smf nf.Peer) error {
			_, err := a.ownerOf(ctx, smf, via, 0)
			return err
		}),
		reach(ctx, "amf", a.amfs, func(amf nf.Peer) error {
			_, err := a.amfHolds(ctx, amf, via, nobody)
			return err
		}),
		a.checkN4(ctx),
	}
}

func reach(ctx context.Context, check string, directory *nf.Directory, ask func(nf.Peer) error) release.Finding {
	name := strings.ToUpper(check)
	peers, err := directory.Fresh(ctx)
	switch {
	case err != nil:
		return release.Finding{Check: check, Found: err.Error(), Remedy: "check --nrf, and that the core is Open5GS", Severe: true}
	case len(peers) == 0:
		return release.Finding{Check: check, Found: "the NRF lists no " + name, Remedy: fmt.Sprintf("start the %s, or give its URL in release.%ss", name, check), Severe: true}
	}
	roots := make([]string, len(peers))
	for i, peer := range peers {
		if err := ask(peer); err != nil {
			return release.Finding{Check: check, Found: err.Error(), Remedy: "check that the " + name + " and the SCP are running, and that this host can reach them", Severe: len(peers) == 1}
		}
		roots[i] = peer.Root
	}
	return release.Finding{Check: check, Found: "answers at " + strings.Join(roots, ", ")}
}

// checkN4 says whether a sample of the sessions have what a release starts from.
func (a *adapter) checkN4(ctx context.Context) release.Finding {
	page, _ := a.env.Keeper.Sessions(ctx, session.Query{}) // a loop that has stopped has none
	named := 0
	for _, s := range page.Sessions {
		if s.Context != 0 && s.SUPI != "" {
			named++
		}
	}
	found := release.Finding{Check: "join", Found: fmt.Sprintf("N4 names the SM context of %d of the %d sessions looked at", named, len(page.Sessions))}
	if named == 0 && len(page.Sessions) > 0 {
		found.Remedy = "only Open5GS's 5G sessions can be released: check --release"
	}
	return found
}
