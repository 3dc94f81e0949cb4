// Package packaging holds what is installed beside the binary. Its tests keep
// those files true to the product.
package packaging

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/daemon"
	"github.com/idlewheel/idlewheel/internal/fleet"
	"github.com/idlewheel/idlewheel/internal/fleet/fleettest"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/release"
	"github.com/idlewheel/idlewheel/internal/release/cores"
	"github.com/idlewheel/idlewheel/internal/release/releasetest"
	"github.com/idlewheel/idlewheel/internal/session"
)

func read(t *testing.T, file string) string {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestPackagedConfigurationIsADryRun(t *testing.T) {
	conf, err := config.Load("idlewheel.yaml")
	if err != nil {
		t.Fatal(err)
	}
	if !conf.DryRun || conf.Policy.Timeout == 0 || conf.StateDir != config.DefaultStateDir {
		t.Errorf("want a dry run with a timeout in the default folder, got %+v", conf)
	}
}

// uncommented loads the packaged configuration with all of its examples on.
func uncommented(t *testing.T) *config.Config {
	t.Helper()
	dir := t.TempDir()
	for name, content := range map[string]string{
		"idlewheel.yaml": regexp.MustCompile(`(?m)^#(\w|  )`).ReplaceAllString(read(t, "idlewheel.yaml"), "$1"),
		"api.token":      "0123456789abcdef",
		"webhook.secret": "0123456789abcdef",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	conf, err := config.Load(filepath.Join(dir, "idlewheel.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	return conf
}

func TestEachCommentedExampleIsValid(t *testing.T) {
	conf := uncommented(t)
	if len(conf.Policy.Rules) == 0 || conf.NATS.URL == "" {
		t.Errorf("the examples were not all read: %+v", conf)
	}
	conf.Nsmf = config.Default().Nsmf // it is the alternative to release
	if warnings := conf.Warnings(); len(warnings) > 0 {
		t.Errorf("some examples have no effect: %q", warnings)
	}
}

// quietService is a host with one table, one SMF and no session.
type quietService struct{ session.Service }

func (quietService) Stats(context.Context) (session.Stats, error) {
	return session.Stats{Tables: []session.TableUse{{Name: "sessions"}}, SMFs: []session.SMFStats{{SMF: netip.IPv6Loopback()}}}, nil
}

// openReleases starts the releases of a host whose core is away.
func openReleases(registry prometheus.Registerer, log *slog.Logger) (io.Closer, error) {
	conf := config.Default().Release
	conf.Core, conf.NRF = "open5gs", "http://127.0.0.1:9"
	service, err := release.Open(release.Options{Cores: cores.All, Config: conf, Keeper: releasetest.NewKeeper(), Journal: new(releasetest.Journal), Log: log})
	if err != nil {
		return nil, err
	}
	return releases{service}, registry.Register(service)
}

type releases struct{ *release.Service }

func (r releases) Close() error {
	r.Service.Close()
	return nil
}

// served returns idlewheel's own metrics, from the real collectors of a lone
// host, a fleet's host and a coordinator.
func served(t *testing.T) map[string]*dto.MetricFamily {
	t.Helper()
	conf, examples := config.Default(), uncommented(t)
	conf.StateDir, conf.Slices, conf.Nsmf = t.TempDir(), examples.Slices, examples.Nsmf
	conf.NATS = config.NATS{URL: fleettest.StartCluster(t, 1).URL(), Partitions: 1}
	log := slog.New(slog.DiscardHandler)
	host := func(registry prometheus.Registerer) fleet.HostOptions {
		api.RegisterHostMetrics(registry, quietService{}, func() (api.PacketCounts, error) { return api.PacketCounts{}, nil })
		return fleet.HostOptions{Dir: t.TempDir(), Config: conf, Service: fleettest.NewTable(), Events: io.Discard, Log: log, Registry: registry}
	}

	byName := make(map[string]*dto.MetricFamily)
	for _, start := range []func(prometheus.Registerer) (io.Closer, error){
		func(r prometheus.Registerer) (io.Closer, error) {
			return fleet.Start(t.Context(), fleet.Options{Config: conf, Log: log, Registry: r})
		},
		func(r prometheus.Registerer) (io.Closer, error) { return fleet.OpenAgent(t.Context(), host(r)) },
		func(r prometheus.Registerer) (io.Closer, error) { return daemon.OpenLocal(t.Context(), host(r)) },
		func(r prometheus.Registerer) (io.Closer, error) { return openReleases(r, log) },
	} {
		registry := api.NewRegistry()
		role, err := start(registry)
		if err != nil {
			t.Fatal(err)
		}
		families, err := api.NewServer(api.Options{Config: conf, Metrics: registry}).Metrics().Gather()
		if err := errors.Join(err, role.Close()); err != nil {
			t.Fatal(err)
		}
		for _, family := range families {
			if strings.HasPrefix(family.GetName(), "idlewheel_") {
				byName[family.GetName()] = family
			}
		}
	}
	return byName
}

var (
	metricName = regexp.MustCompile(`idlewheel_\w+`)
	selector   = regexp.MustCompile(`(idlewheel_\w+?)(?:_bucket)?\b(?:\{(.*?)\})?`)
	matcher    = regexp.MustCompile(`(\w+)[=!~]+"(.*?)"`)
)

// queries returns each PromQL expression of the alerts and the dashboard.
func queries(t *testing.T) (all []string) {
	t.Helper()
	var (
		alerts struct {
			Groups []struct{ Rules []struct{ Expr string } }
		}
		dashboard struct {
			Templating struct{ List []struct{ Query string } }
			Panels     []struct{ Targets []struct{ Expr string } }
		}
	)
	if err := yaml.Unmarshal([]byte(read(t, "alerts.yaml")), &alerts); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal([]byte(read(t, "dashboard.json")), &dashboard); err != nil {
		t.Fatal(err)
	}
	for _, rule := range alerts.Groups[0].Rules {
		all = append(all, rule.Expr)
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			all = append(all, target.Expr)
		}
	}
	return append(all, dashboard.Templating.List[1].Query)
}

func hasLabel(family *dto.MetricFamily, name, value string) bool {
	for _, m := range family.GetMetric() {
		for _, label := range m.GetLabel() {
			if label.GetName() == name && label.GetValue() == value {
				return true
			}
		}
	}
	return false
}

func TestAlertsAndDashboardNameOnlyWhatIsServed(t *testing.T) {
	families := served(t)
	for _, query := range queries(t) {
		uses := selector.FindAllStringSubmatch(query, -1)
		if len(uses) == 0 {
			t.Errorf("%q names no metric", query)
		}
		for _, use := range uses {
			family := families[use[1]]
			if family == nil {
				t.Errorf("%s is not served, in %q", use[1], query)
			}
			for _, m := range matcher.FindAllStringSubmatch(use[2], -1) {
				for value := range strings.SplitSeq(m[2], "|") {
					if m[1] != "instance" && !hasLabel(family, m[1], value) {
						t.Errorf("%s has no series with %s=%q", use[1], m[1], value)
					}
				}
			}
		}
	}
}

func TestTheManualListsExactlyWhatIsServed(t *testing.T) {
	families, listed := served(t), make(map[string]bool)
	for _, name := range metricName.FindAllString(testenv.Manual(t, "../docs"), -1) {
		listed[name] = true
		if families[name] == nil {
			t.Errorf("the manual names %s, which is not served", name)
		}
	}
	for name := range families {
		if !listed[name] {
			t.Errorf("the manual lacks %s", name)
		}
	}
}

func TestMetricsOnlyGrow(t *testing.T) {
	testenv.StillOffers(t, "testdata/metrics.txt", slices.Collect(maps.Keys(served(t))))
}
