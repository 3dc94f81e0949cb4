package config

import (
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

const sample = `# Zeitüberschreitung
timeout: 10m
interfaces: [eth0, lo]
maxSessions: 2_000_000
ringSize: 64MiB
aliases:
  203.0.113.7: 192.0.2.7
exempt: [IMS, sos]
rules:
  - snssai: {sst: 1, sd: 000001}
    dnn: Internet
    timeout: 600
  - ueRange: 10.45.0.1/16
    timeout: off
sliceRules:
  - networkInstance: IoT
    slice: 2-00000A
reports:
  t1: 1.5s
`

func sampleConfig() *Config {
	c := Default()
	c.Interfaces, c.MaxSessions, c.RingSize, c.Reports.T1 = []string{"eth0", "lo"}, 2e6, 64<<20, 1500*time.Millisecond
	c.Aliases = map[netip.Addr]netip.Addr{netip.MustParseAddr("203.0.113.7"): netip.MustParseAddr("192.0.2.7")}
	c.Policy.Timeout = 10 * time.Minute
	c.Policy.Rules = []session.Rule{
		{Match: session.Match{SNSSAI: sbi.NewSNSSAI(1, 1), DNN: "internet"}, Timeout: 10 * time.Minute},
		{Match: session.Match{UERange: netip.MustParsePrefix("10.45.0.0/16")}},
	}
	c.Policy.SliceRules = []session.SliceRule{{Match: session.Match{NetworkInstance: "iot"}, Slice: sbi.NewSNSSAI(2, 10)}}
	return c
}

func mustParse(t *testing.T, source string) *Config {
	t.Helper()
	conf, fault := parse([]byte(source), "")
	if fault != nil {
		t.Fatalf("%q: %v", source, fault)
	}
	return conf
}

func wantConfig(t *testing.T, got, want *Config) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(sbi.SNSSAI{}, netip.Addr{}, netip.Prefix{})); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestAFileMeansTheSameHoweverItWasSaved(t *testing.T) {
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8 marked":     unicode.UTF8BOM,
		"UTF-16LE marked":  unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE marked":  unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE marked":  utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":         utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
		"Windows comments": charmap.Windows1252,
	} {
		t.Run(name, func(t *testing.T) {
			for _, lineEnd := range []string{"\n", "\r\n", "\r", "  \n\n"} {
				saved, err := enc.NewEncoder().String(strings.ReplaceAll(sample, "\n", lineEnd))
				if err != nil {
					t.Fatal(err)
				}
				wantConfig(t, mustParse(t, saved), sampleConfig())
			}
		})
	}
}

func TestSpellingsOfOneMeaning(t *testing.T) {
	rule := func(snssai string) string { return "rules: [{timeout: 1, snssai: " + snssai + "}]" }
	for _, same := range [][]string{
		{"", "# nothing\n", "---\n", "reports:\n  # rate: 5\nexempt:\n", "timeout: off", "timeout: 0", "%YAML 1.2\n---\n{}\n...\n"},
		{"timeout: 10m", "timeout: 600", "timeout: 600s", "timeout: '600'", "timeout: 0600", "timeout: 600.0", "timeout: 10 Minutes",
			"timeout: 9m 60s", "timeout:\u00a010m", "timeout: !!str 600", `{"timeout": 600}`, "timeout: >\n  10m\n", "timeout: 10m\n\x1a"},
		{"timeout: 36h", "timeout: 1.5d", "timeout: 1d12h"},
		{"maxSessions: 2000000", "maxSessions: 2,000,000", "maxSessions: 2_000_000", "maxSessions: 2M", "maxSessions: 2e6", "maxSessions: 2000k"},
		{"ringSize: 1048576", "ringSize: 1MiB", "ringSize: 1 Mi", "ringSize: 1024K"},
		{"dryRun: true", "dryRun: Yes", "dryRun: ON", `dryRun: "true"`},
		{"interfaces: [eth0, lo]", "interfaces: eth0, lo", "interfaces:\n- eth0\n- lo"},
		{"rules:\n- ueRange: 2001:db8::/48\n  timeout: 5", "rules: [{ueRange: 2001:DB8::1/48, timeout: 5}]"},
		{"aliases:\n  2001:db8::1: 2001:db8::2", "aliases: {'2001:db8::1': '2001:db8::2'}"},
		{"webhooks:\n- url: http://[::1]:80/a\n  secret: s", "webhooks: [{url: 'http://[::1]:80/a', secret: s}]"},
		{"slices: [{snssai: 1, source: PCF, deregInactTimer: 3600}]", "slices:\n  snssai: 1\n  source: pcf\n  deregInactTimer: 1h"},
		{"slices: [{snssai: 1, decommissionTime: '2027-03-01T08:00:00Z'}]", "slices:\n- snssai: 1\n  decommissionTime: 2027-03-01 09:00:00+01:00"},
		{"logLevel: debug", "logLevel: DEBUG"},
		{rule("1-000001"), rule("{sst: 1, sd: 000001}"), rule("{sst: 01, sd: '000001'}"), rule("{sst: 1, sd: 1}"), rule("{sst: 1, sd: 0x1}")},
		{rule("1-000010"), rule("{sst: 1, sd: 000010}"), rule("{sst: 1, sd: 0x10}")},
		{rule("1-0b0001"), rule("{sst: 1, sd: 0b0001}"), rule("{sst: 1, sd: 0B0001}"), rule("{sst: 1, sd: 0X0B0001}")},
		{rule("1-12e345"), rule("{sst: 1, sd: 12e345}"), rule("1-12E345")},
		{rule("1"), rule("{sst: 1}"), rule("{sst: 1, sd: FFFFFF}")},
		{"rules: [{dnn: a, timeout: 5}]", "rules:\n  dnn: A\n  timeout: 5s"},
		{"rules: [{dnn: a, timeout: 5}, {dnn: b, timeout: 5}]", "rules: [{dnn: a, timeout: &t 5}, {dnn: b, timeout: *t}]",
			"rules:\n- &a {dnn: a, timeout: 5}\n- dnn: b\n  <<: *a"},
	} {
		for _, source := range same[1:] {
			t.Run(source, func(t *testing.T) { wantConfig(t, mustParse(t, source), mustParse(t, same[0])) })
		}
	}
}

var refusals = []struct {
	source string
	line   int
	says   string
}{
	{"\n\ntimout: 5", 3, `unknown key "timout": did you mean timeout?`},
	{"dry_run: true", 1, "did you mean dryRun?"},
	{"reports:\n  rate: 5\n  windw: 3", 3, `reports: unknown key "windw": did you mean window?`},
	{"reports:\nt1: 5", 2, "its place is reports.t1"},
	{"timeout:10m", 1, "space after the colon"},
	{"reports:\n\trate: 5", 2, "indent with spaces"},
	{"timeout: 5\ntimeout: 6", 2, "keep one"},
	{"timeout: 5\n---\ndryRun: true", 3, "second YAML document"},
	{"dryRun: true\ntimeout:\n", 2, "timeout: no value"},
	{"timeout: [5]", 1, "single value"},
	{"timeout: 10M", 1, "write 10m for minutes"},
	{"timeout: 1.800", 1, "ambiguous"},
	{"timeout: 1,800", 1, "not a duration"},
	{"timeout: 10:00", 1, "not a duration"},
	{"timeout: 1h30", 1, "not a duration"},
	{"timeout: 1 800s", 1, "not a duration"},
	{"timeout: -5", 1, "not a duration"},
	{"timeout: 4294967296", 1, "out of range"},
	{"maxSessions: 1.000", 1, "not a count"},
	{"maxSessions: 0", 1, "the least is 1"},
	{"ringSize: 100MB", 1, "the next is 128MiB"},
	{"dryRun: maybe", 1, "neither true nor false"},
	{"logLevel: warning", 1, "did you mean warn?"},
	{"rules:\n- timeout: 5\n  snssai:\n    sst: 1\n    sd: 10", 5, "rules[0].snssai.sd: 10 is ambiguous: write 000010 if it is hex, or 00000a if it is decimal"},
	{"rules:\n- {timeout: 5, snssai: {sst: 256}}", 2, "the most is 255"},
	{"rules:\n- {timeout: 5, snssai: {sd: 000001}}", 2, "sst is missing"},
	{"rules:\n- dnn: a\n- timeout: 5", 2, "rules[0]: timeout is missing"},
	{"rules:\n- timeout: 5", 2, "would match every session"},
	{"rules:\n- timeout: 5\n  dnn: ''", 3, "no value"},
	{"rules:\n- {timeout: 5, dnn: 'a, b'}", 2, "not one DNN"},
	{"rules:\n- {timeout: 5, ueRange: 10.45.0.0-10.45.0.9}", 2, "not an address range"},
	{"\nexempt: [“ims”]", 2, "typographic quote"},
	{"\nexempt: [ims\u200b]", 2, "U+200B"},
	{"\nexempt: [m\xfcnchen]", 2, "save the file as UTF-8"},
	{"dryRun: true\nexempt: ims sos", 2, "not one DNN"},
	{"exempt: [ims.]", 1, "would match nothing"},
	{"exempt: [ｉｍｓ]", 1, "would match nothing"},
	{"exempt: [*ims]", 1, "anchor"},
	{"aliases:\n  2001:db8::1: ::2\n  2001:DB8:0::1: ::3", 3, "given twice"},
	{"interfaces: eth0 eth1", 1, "not an interface's name"},
	{"\napi:\n  listen: :8080", 3, "set tokenFile"},
	{"api: {listen: ':8080', token: short}", 1, "at least 16 characters"},
	{"api: {tokenFile: /nonexistent/token}", 1, "no such file"},
	{"api: {tls: {certFile: a.pem}}", 1, "go together"},
	{"metrics: {listen: 9805}", 1, "not an address and a port"},
	{"webhooks:\n- url: example.org/hook", 2, "such as http://HOST"},
	{"webhooks:\n- url: http://example.org/hook", 2, "give secretFile"},
	{"webhooks:\n- url: http://a\n  types: [session.idel]", 3, "did you mean session.idle?"},
	{"\npfcp: {nodeReports: on}", 2, "needs an enterpriseId"},
	{"slices:\n- snssai: 1\n- snssai: 2\n- snssai: {sst: 1}\n- snssai: 3", 4, "listed twice"},
	{"slices:\n- snssai: 1\n- onDemand: true", 3, "no snssai"},
	{"slices:\n- snssai: 1\n  sessInactTimer: 1.5s", 3, "whole number of seconds"},
	{"slices:\n- snssai: 1\n  decommissionTime: 2027-03-01 08:00", 3, "with its offset"},
	{"timeout: 1\npacing: {order: random}", 2, "connected-first"},
	{"stateDir: ~/state", 1, "full path"},
	{"\xd4\xc3\xb2\xa1\x02\x00\x04\x00", 1, "not a text file"},
}

func TestAFaultIsNamedWithItsLineAndRemedy(t *testing.T) {
	for _, tc := range refusals {
		_, fault := parse([]byte(tc.source), "")
		if fault == nil || fault.Line != tc.line || !strings.Contains(fault.Error(), tc.says) {
			t.Errorf("%q gave %v, want line %d and %q", tc.source, fault, tc.line, tc.says)
		}
	}
}

func TestAliasesCannotExpandWithoutBound(t *testing.T) {
	source := "a: &a [x, x]\n"
	for name := 'b'; name <= 'z'; name++ {
		source += strings.NewReplacer("N", string(name), "P", string(name-1)).Replace("N: &N [*P, *P, *P]\n")
	}
	if _, fault := parse([]byte(source), ""); fault == nil || !strings.Contains(fault.Error(), "aliases expand") {
		t.Errorf("got %v", fault)
	}
}

func TestFilesAreFoundBesideTheConfiguration(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "idlewheel.yaml")
	if err := errors.Join(
		os.WriteFile(file, []byte("stateDir: state\napi: {listen: ':0', tokenFile: token}"), 0o600),
		os.WriteFile(filepath.Join(dir, "token"), []byte("\ufeff0123456789abcdef\r\n"), 0o600),
	); err != nil {
		t.Fatal(err)
	}
	conf, err := Load(file)
	if err != nil {
		t.Fatal(err)
	}
	if conf.API.Token != "0123456789abcdef" || conf.StateDir != filepath.Join(dir, "state") {
		t.Errorf("token %q, state folder %q", conf.API.Token, conf.StateDir)
	}
}

func TestSetReplacesAListAndKeepsTheLastOfOthers(t *testing.T) {
	got, want := sampleConfig(), sampleConfig()
	if err := errors.Join(got.Set("interfaces", "n3", "n4,n9"), got.Set("reports.rate", "1", "5k")); err != nil {
		t.Fatal(err)
	}
	want.Interfaces, want.Reports.Rate = []string{"n3", "n4", "n9"}, 5000
	wantConfig(t, got, want)
}

func TestAReloadChangesOnlyThePolicy(t *testing.T) {
	got, want := sampleConfig(), Default()
	want.Policy = sampleConfig().Policy
	keys := got.KeepFixed(Default())
	wantConfig(t, got, want)
	if wantKeys := []string{"interfaces", "maxSessions", "ringSize", "aliases", "reports"}; !slices.Equal(keys, wantKeys) {
		t.Errorf("kept %v, want %v", keys, wantKeys)
	}
}

func TestEachKeyIsDocumented(t *testing.T) {
	manual := testenv.Manual(t, "../../docs")
	var check func(v reflect.Value)
	check = func(v reflect.Value) {
		for _, f := range fieldsOf(v) {
			if !regexp.MustCompile("[`.]" + f.key + "[`.[]").MatchString(manual) {
				t.Errorf("the manual does not name %s", f.key)
			}
			inner := f.value.Type()
			if inner.Kind() == reflect.Slice {
				inner = inner.Elem()
			}
			if inner.Kind() == reflect.Struct && inner.PkgPath() != reflect.TypeFor[slice.Config]().PkgPath() { // those have a page of their own
				check(reflect.New(inner).Elem())
			}
		}
	}
	check(reflect.ValueOf(Default()).Elem())
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("defaultNssai: 1, 2\nslices:\n- snssai: 1\n  timeZone: UTC\n  validity:\n  - recurType: weekly\n    recurDay: [1, 5]\n" +
		"    recurTimeWindow: {startTime: '2027-03-01T08:00:00Z', endTime: '2027-03-01T09:00:00Z'}"))
	f.Add([]byte("rules:\n- &a {dnn: a, timeout: !!str 5}\n- ? dnn\n  : |\n    b\n  <<: [*a]"))
	for _, tc := range refusals {
		f.Add([]byte(tc.source))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if strings.Contains(toUTF8(data), "File") {
			t.Skip("it may name a file to open")
		}
		conf, fault := parse(data, "")
		switch {
		case fault != nil && fault.Line < 1:
			t.Fatalf("a fault has no line: %v", fault)
		case fault == nil && (conf.Policy.Timeout < 0 || conf.MaxSessions < 1 || conf.RingSize&(conf.RingSize-1) != 0):
			t.Fatalf("accepted %+v", conf)
		}
	})
}
