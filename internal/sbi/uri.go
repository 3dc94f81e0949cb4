package sbi

import "net/url"

// ParseURI reads a URI that can be called: absolute, http or https, with no user name.
func ParseURI(text string) (*url.URL, bool) {
	u, err := url.Parse(text)
	return u, err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && u.User == nil
}
