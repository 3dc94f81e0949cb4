package session

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Policy is the operator's part in choosing a session's slice and timer.
type Policy struct {
	// Timeout applies where nothing else gives a value. Zero means no timer.
	Timeout time.Duration
	// Rules are tried in order.
	Rules []Rule
	// SliceRules give a slice to sessions for which N4 names none.
	SliceRules []SliceRule
	// Exempt lists the DNNs and Network Instances that only the SMF's own
	// timer applies to.
	Exempt []string
	// ReportBranches sends reports for sessions whose access side is N9.
	ReportBranches bool
	// UPFs lists the GTP-U addresses of other UPFs. A session whose downlink
	// leads to one of them is a Branch.
	UPFs []netip.Prefix `yaml:"upfs"`
	// SwapSD reverses the bytes of each SD on N4, for Open5GS.
	SwapSD bool
	// ForgetAfter is how long a session whose N4 was missed is kept with no sign
	// of life. Zero means for ever.
	ForgetAfter time.Duration
	// AwaitNames says that Name will soon give new sessions what their N4 lacks.
	AwaitNames bool `yaml:"-"`
}

// DefaultExempt returns the usual Policy.Exempt: voice and emergency.
func DefaultExempt() []string { return []string{"ims", "sos"} }

// Match selects the sessions that meet all of its non-zero fields. Names match
// in any case, with or without the operator identifier.
type Match struct {
	SNSSAI          sbi.SNSSAI
	DNN             string // the Network Instance stands in where N4 gives no DNN
	NetworkInstance string
	UERange         netip.Prefix
}

// Rule gives a timer to the sessions that it matches. Zero means none.
type Rule struct {
	Match
	// SUPI, if it lists any, narrows the rule to those subscribers.
	SUPI    []SUPIPattern `yaml:"supi"`
	Timeout time.Duration
}

// SliceRule puts the sessions that it matches on a slice.
type SliceRule struct {
	Match
	Slice sbi.SNSSAI
}

// Conditions lists what the rule asks for, as the configuration writes them.
func (r *Rule) Conditions() string {
	var conditions []string
	add := func(key, value string) {
		if value != "" {
			conditions = append(conditions, key+": "+value)
		}
	}
	add("snssai", r.SNSSAI.String())
	add("dnn", r.DNN)
	add("networkInstance", r.NetworkInstance)
	if r.UERange.IsValid() {
		add("ueRange", r.UERange.String())
	}
	switch n := len(r.SUPI); {
	case n == 1:
		add("supi", string(r.SUPI[0]))
	case n > 1:
		add("supi", fmt.Sprintf("%s and %d more", r.SUPI[0], n-1))
	}
	return strings.Join(conditions, ", ")
}
