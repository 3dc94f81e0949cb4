package nf

import (
	"cmp"
	"net"
	"slices"
	"strconv"
	"strings"
)

// profile is the part of an NFProfile that says where a function is.
type profile struct {
	NFStatus                     string
	FQDN                         string
	IPv4Addresses, IPv6Addresses []string
	NFServices                   []service
	NFServiceList                map[string]service
	SCPInfo                      struct{ SCPPorts map[string]uint16 }
}

type service struct {
	ServiceName, Scheme, FQDN, APIPrefix string
	IPEndPoints                          []endPoint
}

type endPoint struct {
	IPv4Address, IPv6Address string
	Port                     uint16
}

// root returns the apiRoot of a service, or an SCP's for no name, or "" if there is none.
func (p *profile) root(name string, secure bool) string {
	if name == "" {
		ports := p.SCPInfo.SCPPorts
		scheme := "http"
		if ports["https"] != 0 && (secure || ports["http"] == 0) || len(ports) == 0 && secure {
			scheme = "https"
		}
		return p.rootOf(service{Scheme: scheme, IPEndPoints: []endPoint{{Port: ports[scheme]}}})
	}
	services := slices.Clone(p.NFServices)
	for _, s := range p.NFServiceList {
		services = append(services, s)
	}
	for _, s := range services {
		if s.ServiceName == name {
			return p.rootOf(s)
		}
	}
	return ""
}

func (p *profile) rootOf(s service) string {
	if strings.Contains(s.APIPrefix, "://") { // free5GC puts the whole root there, and its scheme field is wrong
		return s.APIPrefix
	}
	end, name := first(s.IPEndPoints), cmp.Or(s.FQDN, p.FQDN)
	host := cmp.Or(end.IPv4Address, end.IPv6Address, first(p.IPv4Addresses), first(p.IPv6Addresses), name)
	usual := uint16(80)
	if s.Scheme == "https" {
		host, usual = cmp.Or(name, host), 443 // a certificate names a host
	}
	return s.Scheme + "://" + net.JoinHostPort(host, strconv.Itoa(int(cmp.Or(end.Port, usual)))) + "/" + strings.TrimLeft(s.APIPrefix, "/")
}

func first[T any](list []T) (element T) {
	if len(list) > 0 {
		element = list[0]
	}
	return element
}
