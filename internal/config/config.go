// Package config holds idlewheel's settings, and reads them from a YAML file.
//
// A field's key in the file is its name with the first word in lower case,
// unless a yaml or json tag says otherwise. The tags required, min, max, enum,
// unit and format say what its value may be, and restart that SIGHUP leaves it.
package config

import (
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// DefaultStateDir is the state folder of the packaged service.
const DefaultStateDir = "/var/lib/idlewheel"

// Config is all of one instance's settings: the defaults, then the file, then
// the flags. Nothing changes it once it has been handed out.
type Config struct {
	// StateDir names the instance: its lock, its pins, its data and its API socket.
	StateDir string   `restart:"true"`
	LogLevel LogLevel `restart:"true" enum:"debug,info,warn,error"`
	// Interfaces are the ones to hook. None means all, now and later.
	Interfaces  []string `restart:"true" format:"interface"`
	MaxSessions int      `restart:"true" min:"1" max:"67,108,863"`
	// RingSize is the size of the N4 ring in bytes, a power of two.
	RingSize int `restart:"true" unit:"bytes" format:"ring" min:"64KiB" max:"1GiB"`
	// DryRun gives the events, and sends no report and no release.
	DryRun bool `restart:"true"`
	// Clsact attaches with clsact even where the kernel has TCX.
	Clsact bool `restart:"true"`
	// TrustXDP lists the interfaces whose XDP programs pass all GTP-U and PFCP on.
	TrustXDP []string `yaml:"trustXdp" restart:"true" format:"interface"`
	// Aliases maps an address in an F-TEID to the one that its packets carry here.
	Aliases map[netip.Addr]netip.Addr `restart:"true"`

	Way Way `yaml:",inline"`

	Policy  session.Policy `yaml:",inline"`
	Reports Reports        `restart:"true"`

	Slices slice.Config `yaml:",inline"`

	PFCP     PFCP
	Events   Events `restart:"true"`
	Webhooks []Webhook
	Nsmf     Nsmf    `restart:"true"`
	Release  Release `restart:"true"`

	API     API     `restart:"true"`
	Metrics Metrics `restart:"true"`
	NATS    NATS    `restart:"true"`
}

// Reports paces the PFCP requests to each SMF.
type Reports struct {
	// Rate is in requests a second.
	Rate int `min:"1" max:"100M"`
	// T1 is the wait for a response, and N1 the number of retransmissions.
	T1 time.Duration `min:"10ms" max:"1m"`
	N1 int           `min:"0" max:"10"`
	// Window is the most requests that may await a response.
	Window int `min:"1" max:"32768"`
}

// PFCP holds the opt-in uses of N4 for slices.
type PFCP struct {
	// NodeReports sends slice expiries as Node Reports under EnterpriseID.
	NodeReports  bool
	EnterpriseID uint16 `yaml:"enterpriseId"`
	// ReportDue sends a UPIR for a session whose release is due, even a busy one.
	ReportDue bool
}

// Validate refuses Node Reports that no SMF could tell from another vendor's.
func (p PFCP) Validate() error {
	if p.NodeReports && p.EnterpriseID == 0 {
		return errors.New("nodeReports needs an enterpriseId: give your IANA Private Enterprise Number")
	}
	return nil
}

// Events bounds the event log. Events go when either bound is reached.
type Events struct {
	Retention time.Duration `min:"1s"`
	MaxSize   int64         `unit:"bytes" min:"1MiB"`
}

// Webhook is a receiver of events.
type Webhook struct {
	URL string `required:"true" format:"http"`
	// Secret signs each delivery. The loader fills it from SecretFile.
	Secret     string
	SecretFile string
	// Types lists the event types to deliver. None means all.
	Types []string `format:"event"`
	// Rate is in events a second. Zero means the default.
	Rate int `min:"1"`
	TLS  ClientTLS
}

// Nsmf configures releases over Nsmf_PDUSession.
type Nsmf struct {
	// Hosts lists the SMFs and AMFs that may be called, as host or host:port.
	// None turns Nsmf off.
	Hosts []string
	// Rate is in calls a second to each host.
	Rate int `min:"1"`
	// ReleaseConnected also releases where the UE is connected and NAS must reach it.
	ReleaseConnected bool
	TLS              ClientTLS
}

// API configures the API on TCP. The Unix socket is always served.
type API struct {
	// Listen is a host:port. It needs a Token, or a TLS.ClientCAFile.
	Listen string `format:"listen"`
	// Token is the bearer token. The loader fills it from TokenFile.
	Token     string
	TokenFile string
	TLS       ServerTLS
}

// Metrics configures the TCP port that serves only metrics and health.
type Metrics struct {
	Listen string `format:"listen"`
}

// NATS says how to reach a fleet's JetStream.
type NATS struct {
	// URL is one URL, or several with commas between. Empty means no fleet.
	URL             string `format:"nats"`
	CredentialsFile string
	TLS             ClientTLS
	// Name begins the fleet's subjects and streams. Empty means "idlewheel".
	Name string
	// Partitions and Replicas take effect when the streams are created. Zero
	// means 16 partitions, and 3 replicas on a cluster.
	Partitions int `min:"1" max:"1024"`
	Replicas   int `min:"1" max:"5"`
}

// Default returns the settings that hold with no file and no flags. They give
// no session a timer: only the SMF's own values apply.
func Default() *Config {
	return &Config{
		StateDir:    DefaultStateDir,
		LogLevel:    "info",
		MaxSessions: 1_000_000,
		RingSize:    16 << 20,
		Policy:      session.Policy{Exempt: session.DefaultExempt(), ForgetAfter: 24 * time.Hour},
		Reports:     Reports{Rate: 2000, T1: 3 * time.Second, N1: 3, Window: 1024},
		Events:      Events{Retention: 24 * time.Hour, MaxSize: 256 << 20},
		Nsmf:        Nsmf{Rate: 200},
		Release:     defaultRelease(),
	}
}

// LogLevel is the least severity that is logged.
type LogLevel string

// Slog returns the level for a handler.
func (l LogLevel) Slog() slog.Level {
	return map[LogLevel]slog.Level{"debug": slog.LevelDebug, "warn": slog.LevelWarn, "error": slog.LevelError}[l]
}
