package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/idlewheel/idlewheel/internal/text"
	"github.com/idlewheel/idlewheel/internal/version"
)

// commands holds the makers of the root's commands. Each file adds its own in
// an init function, so a build has those that its system can run.
var commands []func() *cobra.Command

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "idlewheel",
		Short: "Inactivity timers for an unmodified 5G UPF",
		Long: `idlewheel gives an unmodified 5G UPF the inactivity timers that 3GPP specifies.
It follows N4 and stamps packets with eBPF, and runs session and slice timers.
It reports idle sessions to their SMF, and releases them on Open5GS and free5GC.`,
		Example: `  idlewheel demo                             # see it work in a lab of its own
  idlewheel replay n3n4.pcap --timeout 10m   # try a timeout on a capture
  idlewheel run --timeout 10m --dry-run      # watch this host's UPF`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
		Args:          cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			var names []string
			for _, sub := range cmd.Commands() {
				if !sub.Hidden {
					names = append(names, sub.Name())
				}
			}
			return usageError{fmt.Errorf("unknown command %q: %s", args[0], text.Suggest(args[0], names))}
		},
	}
	root.SetVersionTemplate("idlewheel {{.Version}}\n")
	root.SetFlagErrorFunc(explainFlag)
	for _, newCommand := range commands {
		cmd := newCommand()
		cmd.Args = explainArgs(cmd.Args)
		root.AddCommand(cmd)
	}
	return root
}

// explainFlag adds the nearest spelling to an unknown flag.
func explainFlag(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		var names []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) { names = append(names, "--"+f.Name) })
		given := "--" + unknown.GetSpecifiedName()
		if run := unknown.GetSpecifiedShortnames(); run != "" {
			given = "-" + run
		}
		err = fmt.Errorf("unknown flag %s: %s", given, text.Suggest(given, names))
	} else if invalid, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		err = fmt.Errorf("--%s: %w", invalid.GetFlag().Name, invalid.Unwrap())
	}
	return usageError{err}
}

// explainArgs wraps a command's check of its arguments. Without one, the
// command takes none.
func explainArgs(check cobra.PositionalArgs) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		var err error
		if check != nil {
			err = check(cmd, args)
		} else if len(args) > 0 {
			err = fmt.Errorf("unexpected argument %q", args[0])
		}
		if err != nil {
			return usageError{fmt.Errorf("%w: the form is %q", err, cmd.UseLine())}
		}
		return nil
	}
}
