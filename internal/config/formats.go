package config

import (
	"fmt"
	"math/bits"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/text"
)

// formats are the checks that a field's format tag can name.
var formats = map[string]func(string) error{
	"interface": checkInterface,
	"listen":    checkListen,
	"http":      func(s string) error { return checkURL(s, "http", "https") },
	"nats":      checkNATS,
	"ring":      checkRing,
	"event":     checkEventType,
}

func checkInterface(name string) error {
	if strings.ContainsAny(name, " /:,*") {
		return fmt.Errorf("%.40q is not an interface's name: give each one as \"ip link\" shows it", name)
	}
	return nil
}

func checkListen(addr string) error {
	_, port, err := net.SplitHostPort(addr)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%.60q is not an address and a port: write 127.0.0.1:9805, or :9805 for all addresses", addr)
	}
	return nil
}

// checkURL does not repeat the URL, which may hold a password.
func checkURL(value string, schemes ...string) error {
	if u, err := url.Parse(value); err != nil || u.Hostname() == "" || !slices.Contains(schemes, u.Scheme) {
		return fmt.Errorf("expected a URL such as %s://HOST:PORT; its scheme may be %s", schemes[0], strings.Join(schemes, ", "))
	}
	return nil
}

func checkNATS(urls string) error {
	for u := range strings.SplitSeq(urls, ",") {
		u = strings.TrimSpace(u)
		if !strings.Contains(u, "://") {
			u = "nats://" + u
		}
		if err := checkURL(u, "nats", "tls", "ws", "wss"); err != nil {
			return err
		}
	}
	return nil
}

func checkEventType(name string) error {
	if !slices.Contains(event.Types, event.Type(name)) {
		return fmt.Errorf("unknown event type %.40q: %s", name, text.Suggest(name, event.Types))
	}
	return nil
}

func checkRing(value string) error {
	size, err := parseBytes(value)
	if err == nil && bits.OnesCount64(uint64(size)) != 1 {
		err = fmt.Errorf("%s is not a power of two: the next is %dMiB", value, max(1, uint64(1)<<bits.Len64(uint64(size))>>20))
	}
	return err
}
