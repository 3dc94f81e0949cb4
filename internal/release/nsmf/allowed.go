package nsmf

import "github.com/idlewheel/idlewheel/internal/config"

// Allowed returns a function that says why a URI would not be called, or else
// the error that New would return for conf.
func Allowed(conf config.Nsmf) (func(uri string) error, error) {
	c, err := newClient(conf)
	return func(uri string) error {
		_, err := c.resolve(uri)
		return err
	}, err
}
