package checks

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

var (
	prose     = regexp.MustCompile(`\.(description|summary|example|examples\[\d+\]|length)$|^\.info\.`)
	parameter = regexp.MustCompile(`^.*\.parameters\[\d+\]`)
	position  = regexp.MustCompile(`\[\d+\]`)
)

// contract lists what an OpenAPI document says to programs, whatever its order.
func contract(t *testing.T, document []byte) (lines []string) {
	t.Helper()
	all := leaves(t, document)
	for key, value := range all {
		if prose.MatchString(key) {
			continue
		}
		key = parameter.ReplaceAllStringFunc(key, func(p string) string { return fmt.Sprint(p, ".", all[p+".name"]) })
		lines = append(lines, fmt.Sprint(position.ReplaceAllString(key[1:], ""), " = ", value))
	}
	return lines
}

func TestTheHTTPAPIOnlyGrows(t *testing.T) {
	conf := config.Default()
	conf.DryRun = true
	server := openStoreV1(t, conf)
	server.MountSessions(fleettest.NewTable(), nil)
	server.MountSubscriber(nil)
	server.MountReleases(nil)
	api.MountHosts(server, nil)
	offered := contract(t, get(server, "/openapi.json"))
	testenv.StillOffers(t, "testdata/openapi.txt", offered)

	// An old request lacks a field or a parameter that has become required since.
	promised := string(read(t, "testdata/openapi.txt"))
	requests := []string{"Access", "Batch", "Mapping", "NumberedSession", "OwnTerms", "RecurTime", "Session", "Settings", "SliceAuthRevocNotification", "Snapshot", "UE"}
	for _, line := range offered {
		owner, _, required := strings.Cut(line, ".required = ")
		route, _, isParameter := strings.Cut(owner, ".parameters.")
		old := isParameter && strings.Contains(promised, route+".operationId") || slices.Contains(requests, strings.TrimPrefix(path.Ext(owner), "."))
		if required && old && !strings.Contains(promised, line+"\n") {
			t.Errorf("a request now needs more: %s", line)
		}
	}
}
