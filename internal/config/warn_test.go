package config

import (
	"strings"
	"testing"
)

func TestWhatCanNeverTakeEffectIsWarnedOf(t *testing.T) {
	for file, want := range map[string]string{
		"exempt: [ims, imsi-999700000000001]": "exempt[1] looks like a subscriber",
		"exempt: [999700000000001]":           "exempt[0] looks like a subscriber",
		"exempt: [10.45.0.0/16]":              "exempt[0] looks like an address",
		"exempt: [1-00000a]":                  "exempt[0] looks like a slice",
		"rules: {dnn: 10.45.0.2, timeout: 1}": "rules[0] has an address",
		"rules: {dnn: IMS, timeout: 1}":       "rules[0] gives a timer to a name that is exempt",

		"rules: [{dnn: a, timeout: 1}, {dnn: a.mnc070.mcc999.gprs, ueRange: 10.0.0.1, timeout: 2}]": "rules[1] can never match, since rules[0]",
		"rules: [{ueRange: 10.0.0.0/8, timeout: 1}, {ueRange: 10.1.0.0/16, timeout: 2}]":            "rules[1] can never match",
		"{rules: {snssai: 1, timeout: 1}, slices: {snssai: 1, sessInactTimer: 5}}":                  "rules[0] is for a slice",
		"sliceRules: [{dnn: a, slice: 1}, {dnn: a, slice: 2}]":                                      "sliceRules[1] can never match",

		"sliceRules: {snssai: 1, slice: 2}":       "sliceRules[0] can never match",
		"slices: {snssai: 1, deregInactTimer: 5}": "slices[0].deregInactTimer does nothing without onDemand",
		"slices: {snssai: 1, warnBefore: 5}":      "slices[0].warnBefore does nothing without validity",
		"{interfaces: n3, trustXdp: n6}":          "trustXdp[0] names an interface that is not hooked",
		"aliases: {192.0.2.7: 192.0.2.7}":         "aliases.192.0.2.7 maps an address to itself",
		"api: {token: 0123456789abcdef}":          "api does nothing without api.listen",
		"nats: {name: east}":                      "nats does nothing without nats.url",
		"pfcp: {enterpriseId: 5}":                 "pfcp.enterpriseId does nothing",
		"nsmf: {releaseConnected: true}":          "nsmf.releaseConnected does nothing",

		"{rules: {supi: 99970*, snssai: 1, timeout: off}, slices: {snssai: 1, sessInactTimer: 5}}": "",

		sample:                            "",
		"exempt: [100, internet]":         "",
		"rules: {dnn: ims, timeout: off}": "",
		"{interfaces: n3, trustXdp: n3}":  "",
		"rules: [{ueRange: 10.1.0.0/16, timeout: 1}, {ueRange: 10.0.0.0/8, timeout: 2}, {ueRange: '::/0', timeout: 3}]": "",
	} {
		conf, fault := parse([]byte(file), "")
		if fault != nil {
			t.Fatalf("%s: %v", file, fault)
		}
		got := conf.Warnings()
		if want == "" && len(got) > 0 || want != "" && (len(got) != 1 || !strings.HasPrefix(got[0].String(), want)) {
			t.Errorf("%s: got %q, want %q", file, got, want)
		}
	}
}
