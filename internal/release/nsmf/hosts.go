package nsmf

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/sbi"
)

// Allowed returns a function that says why a URI would not be called, or else
// the error that New would return for conf.
func Allowed(conf config.Nsmf) (func(uri string) error, error) {
	c, err := newClient(conf)
	return func(uri string) error {
		_, err := c.resolve(uri)
		return err
	}, err
}

var errNotAllowed = errors.New("may not be called")

// hosts are those that may be called: canonical names, alone or with a port.
type hosts map[string]bool

func parseHosts(entries []string) (hosts, error) {
	h := hosts{}
	for _, entry := range entries {
		if addr, err := netip.ParseAddr(entry); err == nil {
			h[addr.String()] = true
			continue
		}
		listed, err := url.Parse("//" + entry)
		switch {
		case err != nil || listed.Host != entry || listed.Hostname() == "" || strings.Contains(entry, "*"):
			return nil, fmt.Errorf("nsmf.hosts: %q is not a host: write a name or an address, with a port or without, as in smf.example.org:7777", entry)
		case listed.Port() == "":
			h[hostName(listed)] = true
		default:
			h[hostPort(listed)] = true
		}
	}
	return h, nil
}

// resolve parses a URI that may be called. Its errors quote no path.
func (h hosts) resolve(uri string) (*url.URL, error) {
	target, ok := sbi.ParseURI(uri)
	if !ok {
		return nil, fmt.Errorf("the URI %w: it must be absolute, http or https, with no user name", errNotAllowed)
	}
	if !h[hostName(target)] && !h[hostPort(target)] {
		return nil, fmt.Errorf("%q %w: add it to nsmf.hosts", hostPort(target), errNotAllowed)
	}
	return target, nil
}

func hostName(u *url.URL) string {
	if addr, err := netip.ParseAddr(u.Hostname()); err == nil {
		return addr.String()
	}
	return strings.ToLower(u.Hostname())
}

func hostPort(u *url.URL) string {
	usual := "80"
	if u.Scheme == "https" {
		usual = "443"
	}
	return net.JoinHostPort(hostName(u), cmp.Or(u.Port(), usual))
}
