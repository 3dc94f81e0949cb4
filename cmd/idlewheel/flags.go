package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/text"
)

// addChoice adds a flag that takes one of choices, and completes them.
func addChoice[T ~string](cmd *cobra.Command, name, usage string, choices []T, set func(T)) {
	addChoiceFlag(cmd, name, usage, choices, false, set)
}

// addChoices adds one that may be repeated, and takes commas.
func addChoices[T ~string](cmd *cobra.Command, name, usage string, choices []T, list *[]T) {
	addChoiceFlag(cmd, name, usage, choices, true, func(choice T) { *list = append(*list, choice) })
}

func addChoiceFlag[T ~string](cmd *cobra.Command, name, usage string, choices []T, several bool, set func(T)) {
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
	}
	cmd.Flags().Func(name, usage, func(given string) error {
		values := []string{given}
		if several {
			values = strings.Split(given, ",")
		}
		for _, value := range values {
			if !slices.Contains(names, value) {
				return fmt.Errorf("unknown value %q: %s", value, text.Suggest(value, names))
			}
			set(T(value))
		}
		return nil
	})
	_ = cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(names, cobra.ShellCompDirectiveNoFileComp))
}

// addDuration adds a flag that takes a duration as the configuration spells it.
func addDuration(cmd *cobra.Command, name, usage string, set func(time.Duration)) {
	cmd.Flags().Func(name, usage, func(value string) error {
		d, err := config.ParseDuration(value)
		set(d)
		return err
	})
}

// addSubscriberFilters adds --supi, --ue and --slice.
func addSubscriberFilters(cmd *cobra.Command, supi *sbi.SUPI, ue *netip.Addr, slice *sbi.SNSSAI) {
	cmd.Flags().Func("supi", "only this `subscriber`: a SUPI such as imsi-999700000000007, or a bare IMSI", func(value string) (err error) {
		*supi, err = sbi.ParseSUPI(value)
		return err
	})
	cmd.Flags().Func("ue", "only this UE `address`, IPv4 or IPv6", func(value string) error {
		addr, err := netip.ParseAddr(value)
		if err != nil {
			return fmt.Errorf("%q is not an IP address, such as 10.45.0.2", value)
		}
		*ue = addr.Unmap()
		return nil
	})
	addSliceFilter(cmd, slice)
}

func addSliceFilter(cmd *cobra.Command, slice *sbi.SNSSAI) {
	cmd.Flags().Func("slice", "only this `S-NSSAI`, as in 1 or 1-00000a", func(value string) (err error) {
		*slice, err = sbi.ParseSNSSAI(value)
		return err
	})
}
