package doctor

import (
	"slices"

	"github.com/idlewheel/idlewheel/internal/config"
)

// WithStart adds whether conf would start, given the error that it would meet,
// and the settings in it that have no effect.
func WithStart(findings []Finding, facts *Facts, conf *config.Config, refusal error) []Finding {
	d := diagnosis{Facts: facts, findings: findings}
	switch {
	case len(facts.Lacks) > 0: // this process cannot tell, and has said so
	case refusal != nil:
		d.add("start", Fail, "`idlewheel run` would refuse these settings", refusal.Error())
	default:
		d.ok("start", "`idlewheel run` would start with these settings")
	}
	for _, w := range conf.Warnings() {
		f := Finding{Check: "config", Level: Warn, Found: w.Fault(), Remedy: w.Remedy}
		if !slices.Contains(findings, f) { // as the daemon's notice
			d.findings = append(d.findings, f)
		}
	}
	return d.findings
}
