package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/text"
)

// jsonLines returns an encoder of one object a line, with no escapes for HTML.
func jsonLines(w io.Writer) *json.Encoder {
	enc := json.NewEncoder(text.SafeJSON(w))
	enc.SetEscapeHTML(false)
	return enc
}

// secondsText prints a duration that the API gave in seconds.
func secondsText(seconds float64) string {
	return text.Duration(time.Duration(seconds * float64(time.Second)).Round(time.Millisecond))
}

// joinKnown joins the parts that are not empty.
func joinKnown(separator string, parts ...string) string {
	known := parts[:0:0]
	for _, part := range parts {
		if part != "" {
			known = append(known, part)
		}
	}
	return strings.Join(known, separator)
}

// known prints an address or a prefix, and nothing for the zero value.
func known(v interface {
	IsValid() bool
	String() string
}) string {
	if !v.IsValid() {
		return ""
	}
	return v.String()
}

// printAct tells what was done to one session.
func printAct[T any](w io.Writer, asJSON bool, result *T, sentence string) error {
	if asJSON {
		return jsonLines(w).Encode(result)
	}
	_, err := fmt.Fprintln(w, text.Safe(sentence))
	return err
}

// sessionName tells a session from its subscriber's others.
func sessionName(s *api.N4Session) string {
	name := joinKnown(", ", string(s.SUPI), known(s.UEAddress), known(s.UEPrefix), cmp.Or(s.DNN, s.NetworkInstance))
	if !s.SNSSAI.IsZero() {
		name = joinKnown(", ", name, "slice "+s.SNSSAI.String())
	}
	if name == "" {
		return "Session " + s.UPSEID.String()
	}
	return fmt.Sprintf("Session %s (%s)", s.UPSEID, name)
}
