package free5gctest

import (
	"crypto/rand"
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/google/uuid"
)

type registry struct {
	profiles map[string]bool   // by id: whether the NRF has its certificate
	tokens   map[string]string // their scopes
	// withdrawn is a type of function that has not registered.
	withdrawn string
}

// Profiles returns the ids of the AFs that are registered.
func (c *Core) Profiles() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Sorted(maps.Keys(c.registry.profiles))
}

// Tokens returns those that are valid.
func (c *Core) Tokens() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.registry.tokens))
}

// ReplaceNRF forgets the AFs and makes their tokens invalid, as an NRF with a new key would.
func (c *Core) ReplaceNRF() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.registry.profiles)
	clear(c.registry.tokens)
}

// LoseCertificates keeps the AFs' profiles, but not what the NRF wrote for them to its disk.
func (c *Core) LoseCertificates() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for id := range c.registry.profiles {
		c.registry.profiles[id] = false
	}
}

// Withdraw has the NRF know no function of a type, such as "SMF".
func (c *Core) Withdraw(nfType string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.registry.withdrawn = nfType
}

// functions returns the roots and the services of a type of function.
func (c *Core) functions(nfType string) (roots, services []string) {
	switch {
	case nfType == c.registry.withdrawn:
	case nfType == "NRF":
		return []string{c.NRF}, []string{"nnrf-nfm", "nnrf-disc"}
	case nfType == "SMF":
		return c.SMFs, []string{"nsmf-pdusession", "nsmf-oam"}
	case nfType == "AMF" && c.config.OpenCallbacks:
		return c.AMFs, []string{"namf-comm", "namf-oam"}
	case nfType == "AMF":
		return c.AMFs, []string{"namf-comm", "namf-oam", "namf-callback"}
	}
	return nil, nil
}

// guarded wants a token for the service with which the path starts.
func (c *Core) guarded(handle http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		service := strings.Split(r.URL.Path, "/")[1]
		scope := c.registry.tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")]
		if c.config.NoOAuth || c.config.OpenCallbacks && service == "namf-callback" || slices.Contains(strings.Fields(scope), service) {
			handle(w, r)
		} else {
			reply(w, http.StatusUnauthorized, object{"error": "verify OAuth parse: token is malformed"})
		}
	}
}

func (c *Core) nrf() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("PUT /nnrf-nfm/v1/nf-instances/{id}", c.register)
	routes.HandleFunc("DELETE /nnrf-nfm/v1/nf-instances/{id}", c.guarded(func(w http.ResponseWriter, r *http.Request) {
		delete(c.registry.profiles, r.PathValue("id"))
		w.WriteHeader(http.StatusNoContent)
	}))
	routes.HandleFunc("POST /oauth2/token", c.grant)
	routes.HandleFunc("GET /nnrf-disc/v1/nf-instances", c.guarded(c.discover))
	return routes
}

func (c *Core) register(w http.ResponseWriter, r *http.Request) {
	var profile struct {
		NFInstanceID     uuid.UUID
		NFType, NFStatus string
	}
	id := r.PathValue("id")
	if json.NewDecoder(r.Body).Decode(&profile) != nil || profile.NFInstanceID.Version() != 4 || profile.NFInstanceID.String() != id ||
		profile.NFType != "AF" || profile.NFStatus != "REGISTERED" {
		reply(w, http.StatusBadRequest, object{"title": "Malformed request syntax"})
		return
	}
	status := http.StatusOK
	if _, known := c.registry.profiles[id]; !known {
		status, c.registry.profiles[id] = http.StatusCreated, true
	}
	reply(w, status, object{"nfInstanceId": id, "nfType": "AF", "nfStatus": "REGISTERED", "customInfo": object{"oauth2": !c.config.NoOAuth}})
}

func (c *Core) grant(w http.ResponseWriter, r *http.Request) {
	roots, services := c.functions(r.PostFormValue("targetNfType"))
	scope := r.PostFormValue("scope")
	switch {
	case c.config.NoOAuth, len(r.PostForm) != 5:
		reply(w, http.StatusBadRequest, object{"detail": "OAuth2 not enable"})
	case r.PostFormValue("grant_type") != "client_credentials":
		reply(w, http.StatusBadRequest, object{"error": "unsupported_grant_type"})
	case !c.registry.profiles[r.PostFormValue("nfInstanceId")], r.PostFormValue("nfType") != "AF", len(roots) == 0:
		reply(w, http.StatusBadRequest, object{"error": "invalid_client"})
	case slices.ContainsFunc(strings.Fields(scope), func(s string) bool { return !slices.Contains(services, s) }):
		reply(w, http.StatusBadRequest, object{"error": "invalid_scope"})
	default:
		token := rand.Text()
		c.registry.tokens[token] = scope
		reply(w, http.StatusOK, object{"access_token": token, "token_type": "Bearer", "expires_in": 1000, "scope": scope})
	}
}

func (c *Core) discover(w http.ResponseWriter, r *http.Request) {
	roots, services := c.functions(r.FormValue("target-nf-type"))
	var instances []object
	for _, root := range roots {
		var offered []object
		for _, name := range services {
			offered = append(offered, object{"serviceName": name, "scheme": "https", "apiPrefix": root}) // whatever the true scheme
		}
		instances = append(instances, object{"nfStatus": "REGISTERED", "nfServices": offered})
	}
	reply(w, http.StatusOK, object{"validityPeriod": 100, "nfInstances": instances})
}
