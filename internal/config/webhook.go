package config

import "errors"

// Validate refuses a webhook whose deliveries anyone could forge.
func (w Webhook) Validate() error {
	if w.Secret == "" {
		return errors.New(`deliveries are signed: give secretFile or secret, with a key from "openssl rand -hex 32"`)
	}
	return nil
}
