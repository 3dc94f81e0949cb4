package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/release/cores"
)

// A settingFlag is a flag that overrides a key of the configuration.
type settingFlag struct {
	name, key, usage string
	kind             string // shown in the help; "bool" takes no value
}

// The flags that override the configuration.
var (
	flagTimeout     = settingFlag{"timeout", "timeout", "inactivity timer of sessions that get none from the SMF, a slice or a rule, as in 600, 600s or 10m (default none)", "duration"}
	flagInterface   = settingFlag{"interface", "interfaces", "hook only this interface; may be repeated (default all)", "name"}
	flagStateDir    = settingFlag{"state-dir", "stateDir", "the instance's state folder (default " + config.DefaultStateDir + ")", "folder"}
	flagMaxSessions = settingFlag{"max-sessions", "maxSessions", fmt.Sprintf("most sessions to follow (default %d)", config.Default().MaxSessions), "number"}
	flagReportRate  = settingFlag{"report-rate", "reports.rate", fmt.Sprintf("most reports a second to each SMF (default %d)", config.Default().Reports.Rate), "number"}
	flagDryRun      = settingFlag{"dry-run", "dryRun", "give events, but send no report and no release", "bool"}
	flagNATS        = settingFlag{"nats", "nats.url", "NATS servers of the fleet, with commas between", "URL"}

	flagRelease = settingFlag{"release", "release.core", "release sessions through this kind of core: " + strings.Join(cores.All.Names(), " or ") + " (default none)", "core"}
	flagNRF     = settingFlag{"nrf", "release.nrf", "the core's NRF, as in http://127.0.0.10:7777", "URL"}

	flagUPFNetns      = settingFlag{"upf-netns", "upfNetns", "watch the UPF in this network namespace, from the host's ends of its veth pairs", "path"}
	flagTraceXDP      = settingFlag{"trace-xdp", "traceXdp", "watch a UPF that forwards in XDP, by tracing its program", "bool"}
	flagMirror        = settingFlag{"mirror", "mirror", "watch the copies of N3, N9 and N4 that arrive here; sends no report", "interface"}
	flagUPFAddress    = settingFlag{"upf-address", "upfAddresses", "with --mirror, an address of the UPF; may be repeated", "address"}
	flagMirrorRelease = settingFlag{"mirror-release", "mirrorRelease", "allow --release from a mirror, which can lose packets without a sign", "bool"}
)

// runFlags are those of run, and of the commands that say what run would do.
var runFlags = []settingFlag{
	flagTimeout, flagInterface, flagStateDir, flagMaxSessions, flagReportRate, flagDryRun, flagRelease, flagNRF, flagNATS,
	flagUPFNetns, flagTraceXDP, flagMirror, flagUPFAddress, flagMirrorRelease,
}

// settings gathers a command's configuration file and its overriding flags.
type settings struct {
	file  string
	flags []*flagValues
}

// flagValues holds each use of a settingFlag. The configuration's own parser
// reads them, so a flag and its key take the same spellings.
type flagValues struct {
	settingFlag
	values []string
}

func (f *flagValues) String() string { return "" }
func (f *flagValues) Type() string   { return f.kind }

func (f *flagValues) Set(value string) error {
	f.values = append(f.values, value)
	return config.Default().Set(f.key, f.values...)
}

// addSettings gives cmd the flag --config and these others.
func addSettings(cmd *cobra.Command, flags ...settingFlag) *settings {
	s := &settings{}
	cmd.Flags().Func("config", "YAML configuration `file`; flags override it", func(file string) error {
		// An unset shell variable must not drop a whole policy, dryRun included.
		s.file = file
		if file == "" {
			return errors.New("no file is named")
		}
		return nil
	})
	_ = cmd.MarkFlagFilename("config", "yaml", "yml")
	for _, f := range flags {
		values := &flagValues{settingFlag: f}
		s.flags = append(s.flags, values)
		flag := cmd.Flags().VarPF(values, f.name, "", f.usage)
		if f.kind == "bool" {
			flag.NoOptDefVal = "true"
		}
	}
	return s
}

// load reads the file, if there is one, and lays the flags over it.
func (s *settings) load() (*config.Config, error) {
	conf := config.Default()
	if s.file != "" {
		var err error
		conf, err = config.Load(s.file)
		if err != nil {
			return nil, usageError{err}
		}
	}
	for _, f := range s.flags {
		if len(f.values) == 0 {
			continue
		}
		if err := conf.Set(f.key, f.values...); err != nil {
			return nil, usageError{fmt.Errorf("--%s: %w", f.name, err)}
		}
	}
	if err := cores.Check(conf.Release, conf.DryRun); err != nil {
		return nil, usageError{err}
	}
	return conf, nil
}

// newLog returns the log of a long-running command, on its standard error.
func newLog(cmd *cobra.Command, conf *config.Config) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: conf.LogLevel.Slog()}))
}

func (s *settings) fileIsEmpty() bool {
	info, err := os.Stat(s.file)
	return err == nil && info.Size() == 0
}
