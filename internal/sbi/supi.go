package sbi

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// SUPI is a subscriber's permanent identity, such as "imsi-999700000000007".
type SUPI string

const maxIMSIDigits = 15

// supiKinds are the types of SUPI that TS 29.571 names. It allows any other text too.
var supiKinds = []string{"imsi", "nai", "gci", "gli"}

// Canonical returns s as a core spells it: a bare IMSI gains its "imsi-", and a
// known type is put in lower case. Any other text stays as it is.
func (s SUPI) Canonical() SUPI {
	if isIMSI(string(s)) {
		return "imsi-" + s
	}
	kind, rest, _ := strings.Cut(string(s), "-")
	if lower := strings.ToLower(kind); lower != kind && rest != "" && slices.Contains(supiKinds, lower) {
		return SUPI(lower + "-" + rest)
	}
	return s
}

// Typed reports whether s begins with one of TS 29.571's types, such as "imsi-".
func (s SUPI) Typed() bool {
	kind, rest, _ := strings.Cut(string(s), "-")
	return rest != "" && slices.Contains(supiKinds, kind)
}

// ParseSUPI reads a subscriber as a person names one: a SUPI, or a bare IMSI.
// It refuses what is plainly something else, and so would match nobody.
func ParseSUPI(text string) (SUPI, error) {
	const forms = "give a SUPI such as imsi-999700000000007, or the IMSI's digits"
	supi := SUPI(strings.TrimSpace(text)).Canonical()
	kind, rest, _ := strings.Cut(strings.ToLower(string(supi)), "-")
	_, notAddress := netip.ParseAddr(string(supi))
	switch {
	case supi == "":
		return "", errors.New("no subscriber is named: " + forms)
	case kind == "imsi" && !isIMSI(rest), strings.Trim(string(supi), "0123456789+-* ") == "":
		return "", fmt.Errorf("%.40q is not an IMSI, which is up to %d digits and nothing else: %s", text, maxIMSIDigits, forms)
	case kind == "msisdn", kind == "extid", kind == "suci", kind == "imei", kind == "imeisv":
		return "", fmt.Errorf("%.40q is another identity than the SUPI: %s", text, forms)
	case notAddress == nil:
		return "", fmt.Errorf("%.50q is an address: %s", text, forms)
	}
	return supi, nil
}

func isIMSI(text string) bool {
	return text != "" && len(text) <= maxIMSIDigits && strings.Trim(text, "0123456789") == ""
}
