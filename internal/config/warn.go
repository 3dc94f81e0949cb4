package config

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// Warning tells of a setting that is valid, and has no effect. Such a setting is
// never refused, since a file that an earlier release took must still start.
type Warning struct {
	Key, Found, Remedy string
}

func (w Warning) String() string { return w.Key + " " + w.Found + ": " + w.Remedy }

// Fault says what is wrong, without the remedy.
func (w Warning) Fault() string { return "the setting " + w.Key + " " + w.Found }

type warnings []Warning

func (w *warnings) add(key, found, remedy string) { *w = append(*w, Warning{key, found, remedy}) }

// needs warns of a key that is given without the one that turns it on.
func (w *warnings) needs(given bool, key string, on bool, other string) {
	if given && !on {
		w.add(key, "does nothing without "+other, "set that too, or remove it")
	}
}

// Warnings returns what in c can never take effect.
func (c *Config) Warnings() []Warning {
	var w warnings
	w.policy(c)
	w.slices(c)
	w.host(c)
	w.release(c)

	w.needs(c.PFCP.EnterpriseID != 0, "pfcp.enterpriseId", c.PFCP.NodeReports, "pfcp.nodeReports")
	w.needs(c.Nsmf.ReleaseConnected, "nsmf.releaseConnected", len(c.Nsmf.Hosts) > 0, "nsmf.hosts")
	w.needs(c.Nsmf.TLS != ClientTLS{}, "nsmf.tls", len(c.Nsmf.Hosts) > 0, "nsmf.hosts")
	w.needs(c.API != API{}, "api", c.API.Listen != "", "api.listen")
	w.needs(c.NATS != NATS{}, "nats", c.NATS.URL != "", "nats.url")
	for i, hook := range c.Webhooks {
		w.needs(hook.TLS != ClientTLS{}, entry("webhooks", i)+".tls", strings.HasPrefix(strings.ToLower(hook.URL), "https:"), "an https url")
	}
	return w
}

func entry(list string, i int) string { return fmt.Sprintf("%s[%d]", list, i) }

func (w *warnings) policy(c *Config) {
	exempt := make(map[string]bool)
	for i, name := range c.Policy.Exempt {
		exempt[sbi.CanonicalDNN(name)] = true
		if what, condition := mistakenName(name); what != "" {
			w.add(entry("exempt", i), "looks like "+what+", and exempt takes only DNNs and Network Instances",
				"move it to the top of rules, as {"+condition+": …, timeout: off}")
		}
	}
	timed := make(map[sbi.SNSSAI]bool)
	for _, s := range c.Slices.Slices {
		timed[s.SNSSAI] = timed[s.SNSSAI] || s.SessInactTimer != nil
	}

	earlier := precedence{list: "rules"}
	for i, r := range c.Policy.Rules {
		w.rule(&earlier, i, r)
		switch {
		case r.Timeout > 0 && (exempt[sbi.CanonicalDNN(r.DNN)] || exempt[sbi.CanonicalDNN(r.NetworkInstance)]):
			w.add(entry("rules", i), "gives a timer to a name that is exempt", "write exempt without that name, or remove the rule")
		case timed[r.SNSSAI] && len(r.SUPI) == 0:
			w.add(entry("rules", i), "is for a slice whose own sessInactTimer comes before any rule", "give that slice's timer as a rule too, below this one")
		}
	}
	earlier = precedence{list: "sliceRules"}
	for i, r := range c.Policy.SliceRules {
		w.rule(&earlier, i, session.Rule{Match: r.Match})
		if !r.SNSSAI.IsZero() {
			w.add(entry("sliceRules", i), "can never match, since these rules are tried only on sessions without a slice", "remove its snssai")
		}
	}
}

// precedence holds the rules of a list that have been looked at.
type precedence struct {
	list    string
	matches []session.Rule
}

func (w *warnings) rule(earlier *precedence, i int, m session.Rule) {
	key := entry(earlier.list, i)
	for _, name := range []string{m.DNN, m.NetworkInstance} {
		if what, condition := mistakenName(name); what != "" {
			w.add(key, "has "+what+" in place of a name", "give it as "+condition)
		}
	}
	m.DNN, m.NetworkInstance = sbi.CanonicalDNN(m.DNN), sbi.CanonicalDNN(m.NetworkInstance)
	const mostCompared = 4096 // keeps a list of any length quick
	for j := range min(len(earlier.matches), mostCompared) {
		if covers(&earlier.matches[j], &m) {
			w.add(key, "can never match, since "+entry(earlier.list, j)+" comes first and matches all of its sessions", "move it above that rule, or remove it")
			break
		}
	}
	earlier.matches = append(earlier.matches, m)
}

// covers reports whether wide matches every session that narrow does.
func covers(wide, narrow *session.Rule) bool {
	return (len(wide.SUPI) == 0 || session.Covers(wide.SUPI, narrow.SUPI)) &&
		(wide.SNSSAI.IsZero() || wide.SNSSAI == narrow.SNSSAI) &&
		(wide.DNN == "" || wide.DNN == narrow.DNN) &&
		(wide.NetworkInstance == "" || wide.NetworkInstance == narrow.NetworkInstance) &&
		(!wide.UERange.IsValid() || wide.UERange.Bits() <= narrow.UERange.Bits() && wide.UERange.Contains(narrow.UERange.Addr()))
}

// mistakenName says what a DNN or a Network Instance looks like instead, if
// anything, and which condition of a rule takes that.
func mistakenName(name string) (what, condition string) {
	if name == "" {
		return "", ""
	}
	const shortestIMSI = len("imsi-") + 10 // fewer digits may well be a Network Instance
	_, notRange := parsePrefix(name)
	slice, notSlice := sbi.ParseSNSSAI(name)
	switch supi := sbi.SUPI(name).Canonical(); {
	case supi.Typed() && (string(supi) == name || len(supi) >= shortestIMSI):
		return "a subscriber", "supi"
	case notRange == nil:
		return "an address", "ueRange"
	case notSlice == nil && slice.SD() != sbi.NoSD:
		return "a slice", "snssai"
	}
	return "", ""
}

func (w *warnings) slices(c *Config) {
	onDemand, scheduled := make(map[sbi.SNSSAI]bool), make(map[sbi.SNSSAI]bool)
	for _, s := range c.Slices.Slices {
		onDemand[s.SNSSAI] = onDemand[s.SNSSAI] || s.OnDemand != nil && *s.OnDemand
		scheduled[s.SNSSAI] = scheduled[s.SNSSAI] || len(s.Validity) > 0 || !s.DecommissionTime.IsZero()
	}
	for i, s := range c.Slices.Slices {
		key := entry("slices", i)
		w.needs(s.DeregInactTimer != nil && *s.DeregInactTimer > 0, key+".deregInactTimer", onDemand[s.SNSSAI], "onDemand, here or from the API")
		w.needs(s.WarnBefore != nil, key+".warnBefore", scheduled[s.SNSSAI], "validity or decommissionTime, here or from the API")
	}
}

func (w *warnings) host(c *Config) {
	w.needs(c.Way.MirrorRelease, "mirrorRelease", c.Way.Mirror != "", "mirror")
	w.needs(c.Way.MirrorSharedSequence, "mirrorSharedSequence", c.Way.Mirror != "", "mirror")
	for i, name := range c.TrustXDP {
		if len(c.Interfaces) > 0 && !slices.Contains(c.Interfaces, name) {
			w.add(entry("trustXdp", i), "names an interface that is not hooked", "add it to interfaces, or remove it")
		}
	}
	for _, announced := range slices.SortedFunc(maps.Keys(c.Aliases), netip.Addr.Compare) {
		if c.Aliases[announced] == announced {
			w.add("aliases."+announced.String(), "maps an address to itself", "give the address that the packets carry on this host")
		}
	}
}

func (w *warnings) release(c *Config) {
	r := &c.Release
	w.needs(r.NRF != "" || r.SCP != "" || len(r.SMFs)+len(r.AMFs) > 0, "release", r.Core != "", "release.core or --release")
	switch {
	case len(c.Nsmf.Hosts) > 0 && r.Core != "":
		w.add("nsmf.hosts", "does nothing beside release.core, whose releases tell the UE too", "remove it")
	case !r.Report && c.PFCP != PFCP{}:
		w.add("pfcp", "does nothing while release.report is false, since no PFCP request is sent", "remove one of the two")
	}
}
