package main

import (
	"encoding/json"
	"io"
	"strings"
	"time"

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
