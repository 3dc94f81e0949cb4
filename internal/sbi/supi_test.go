package sbi

import (
	"strings"
	"testing"
)

func TestParseSUPI(t *testing.T) {
	for text, want := range map[string]SUPI{
		"imsi-999700000000007": "imsi-999700000000007",
		"999700000000007":      "imsi-999700000000007",
		" 001010000000001\n":   "imsi-001010000000001",
		"IMSI-999700000000007": "imsi-999700000000007",
		"NAI-Meter@Example":    "nai-Meter@Example",
		"Sensor-7":             "Sensor-7",
	} {
		if got, err := ParseSUPI(text); got != want || err != nil {
			t.Errorf("ParseSUPI(%q) = %q, %v; want %q", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":                      "no subscriber",
		"imsi-":                 "not an IMSI",
		"imsi-99970*":           "not an IMSI",
		"999 70 0000000007":     "not an IMSI",
		"9997000000000071":      "not an IMSI",
		"imsi-9997000000000071": "not an IMSI",
		"+491700000007":         "not an IMSI",
		"msisdn-491700000007":   "another identity",
		"10.45.0.2":             "an address",
	} {
		if _, err := ParseSUPI(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseSUPI(%q): %v; want %q", text, err, want)
		}
	}
}

func FuzzParseSUPI(f *testing.F) {
	f.Add("999700000000007")
	f.Add("NAI-a@b")
	f.Fuzz(func(t *testing.T, text string) {
		supi, err := ParseSUPI(text)
		if err != nil {
			return
		}
		if again, err := ParseSUPI(string(supi)); again != supi || err != nil {
			t.Errorf("%q gives %q, and that gives %q, %v", text, supi, again, err)
		}
	})
}
