package cores

import (
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/config"
)

// Check calls no peer, so these addresses are never used.
func TestSettingsThatCannotWorkAreRefusedWithTheRemedy(t *testing.T) {
	const url = "http://192.0.2.10:7777"
	fixed := config.Release{Core: "open5gs", SMFs: []config.SMF{{URL: url}}, AMFs: []string{url}}
	for want, conf := range map[string]config.Release{
		"open5gs":      {Core: "open5g", NRF: url},
		"--nrf":        {Core: "free5gc", AMFs: []string{url}},
		"riskSmfCrash": fixed,
		"missing.pem":  {Core: "open5gs", NRF: url, TLS: config.ClientTLS{CAFile: "missing.pem"}},
	} {
		if err := Check(conf, false); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gives %v, which lacks %q", conf, err, want)
		}
	}
	if err := Check(fixed, true); err != nil {
		t.Errorf("a dry run needs no SCP, and gives %v", err)
	}
	for _, name := range append(All.Names(), "") {
		if err := Check(config.Release{Core: name, NRF: url}, false); err != nil {
			t.Error(err)
		}
	}
}
