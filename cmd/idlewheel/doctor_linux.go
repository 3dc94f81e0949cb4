package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/daemon"
	"github.com/idlewheel/idlewheel/internal/doctor"
	"github.com/idlewheel/idlewheel/internal/text"
)

func init() { commands = append(commands, newDoctorCommand) }

func newDoctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this host, and say how to mend what is wrong",
		Long: `Check the kernel, capabilities, bpffs, interfaces, XDP programs and IPsec
policies. If idlewheel is running, also check whether it sees N4 and G-PDUs, and
how each SMF answers its reports. Each finding that is not ok has a remedy.

Run it in the UPF's network namespace, with the daemon's --config and flags. It
changes nothing, and exits with 1 if a check fails, or "run" would not start.`,
		Example: `  sudo idlewheel doctor
  sudo idlewheel doctor --config /etc/idlewheel/idlewheel.yaml
  sudo idlewheel doctor --json | jq 'select(.level != "ok")'`,
	}
	settings := addSettings(cmd, runFlags...)
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object for each finding")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		conf, err := settings.load()
		if err != nil {
			return err
		}
		facts := doctor.Examine(cmd.Context(), conf)
		findings := doctor.Diagnose(facts)
		// Without a file, the defaults say nothing about an instance that runs.
		if facts.Daemon == nil || settings.file != "" && facts.Daemon.Host != nil {
			findings = doctor.WithStart(findings, facts, conf, daemon.Check(conf, facts.Daemon))
		}
		show := printFindings
		if *asJSON {
			show = encodeFindings
		}
		if err := show(cmd.OutOrStdout(), findings); err != nil {
			return err
		}
		if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Level == doctor.Fail }) {
			return errShown
		}
		return nil
	}
	return cmd
}

func encodeFindings(w io.Writer, findings []doctor.Finding) error {
	enc := jsonLines(w)
	for _, f := range findings {
		if err := enc.Encode(f); err != nil {
			return err
		}
	}
	return nil
}

// printFindings puts the remedies below the table, each under its row's number.
func printFindings(w io.Writer, findings []doctor.Finding) error {
	var remedies []string
	table := text.NewTable(w, "CHECK", "RESULT", "FOUND")
	for _, f := range findings {
		result := string(f.Level)
		if f.Remedy != "" {
			if !slices.Contains(remedies, f.Remedy) {
				remedies = append(remedies, f.Remedy)
			}
			result = fmt.Sprintf("%s [%d]", strings.ToUpper(result), slices.Index(remedies, f.Remedy)+1)
		}
		table.Row(f.Check, result, f.Found)
	}
	err := table.Flush()
	for i := 0; i < len(remedies) && err == nil; i++ {
		_, err = fmt.Fprintf(w, "\n[%d] %s\n", i+1, text.Safe(remedies[i]))
	}
	return err
}
