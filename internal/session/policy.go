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
	// SUPI selects the sessions of any of these subscribers.
	SUPI []SUPIPattern `yaml:"supi"`

	subscribers *subscribers // SUPI, made quick to search
}

// MatchesAll reports whether no field is set.
func (m *Match) MatchesAll() bool {
	return m.SNSSAI.IsZero() && m.DNN == "" && m.NetworkInstance == "" && !m.UERange.IsValid() && len(m.SUPI) == 0
}

// Rule gives a timer to the sessions that it matches. Zero means none.
type Rule struct {
	Match
	Timeout time.Duration
}

// SliceRule puts the sessions that it matches on a slice.
type SliceRule struct {
	Match
	Slice sbi.SNSSAI
}

// String lists the conditions as the configuration writes them.
func (m *Match) String() string {
	var conditions []string
	add := func(key, value string) {
		if value != "" {
			conditions = append(conditions, key+": "+value)
		}
	}
	add("snssai", m.SNSSAI.String())
	add("dnn", m.DNN)
	add("networkInstance", m.NetworkInstance)
	if m.UERange.IsValid() {
		add("ueRange", m.UERange.String())
	}
	switch n := len(m.SUPI); {
	case n == 1:
		add("supi", string(m.SUPI[0]))
	case n > 1:
		add("supi", fmt.Sprintf("%s and %d more", m.SUPI[0], n-1))
	}
	return strings.Join(conditions, ", ")
}
