package sbi

import (
	"regexp"
	"strings"
)

// operatorID matches the operator identifiers of TS 23.003 9.1.2 and 19.4.2.2.
var operatorID = regexp.MustCompile(`(\.apn\.epc)?\.mnc\d{2,3}\.mcc\d{3}\.(gprs|3gppnetwork\.org)$`)

// CanonicalDNN returns the form in which DNNs and Network Instances are
// compared: lower case, and without the operator identifier.
func CanonicalDNN(name string) string {
	name = strings.ToLower(name)
	if !strings.Contains(name, ".mnc") {
		return name
	}
	return operatorID.ReplaceAllString(name, "")
}
