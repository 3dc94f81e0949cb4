package main

import (
	"fmt"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestCommandsAndFlagsOnlyGrow(t *testing.T) {
	var offered []string
	var list func(*cobra.Command)
	list = func(cmd *cobra.Command) {
		offered = append(offered, cmd.CommandPath())
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			value := " VALUE"
			if f.NoOptDefVal != "" {
				value = ""
			}
			offered = append(offered, fmt.Sprint(cmd.CommandPath(), " --", f.Name, value))
			if f.Shorthand != "" {
				offered = append(offered, fmt.Sprint(cmd.CommandPath(), " -", f.Shorthand, value))
			}
		})
		for _, sub := range cmd.Commands() {
			list(sub)
		}
	}
	list(newRoot())
	testenv.StillOffers(t, "testdata/promised/flags.txt", offered)
}
