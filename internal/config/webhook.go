package config

import (
	"errors"
	"fmt"
	"slices"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/text"
)

// Validate refuses a webhook whose deliveries anyone could forge, and a
// misspelt type, which would silently deliver nothing.
func (w Webhook) Validate() error {
	if w.Secret == "" {
		return errors.New(`deliveries are signed: give secretFile or secret, with a key from "openssl rand -hex 32"`)
	}
	var known []string
	for _, t := range event.Types {
		known = append(known, string(t))
	}
	for _, t := range w.Types {
		if !slices.Contains(known, t) {
			return fmt.Errorf("%.40q is not a type of event: %s", t, text.Suggest(t, known))
		}
	}
	return nil
}
