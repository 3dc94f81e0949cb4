//go:build manpages

package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"github.com/idlewheel/idlewheel/internal/version"
)

// Only scripts/package builds this command, so the product carries no Markdown renderer.
func init() {
	commands = append(commands, func() *cobra.Command {
		return &cobra.Command{
			Use:    "manpages FOLDER",
			Hidden: true,
			Args:   cobra.ExactArgs(1),
			RunE: func(_ *cobra.Command, args []string) error {
				root := newRoot()
				root.DisableAutoGenTag = true
				for _, cmd := range root.Commands() {
					layOutOptions(cmd)
				}
				root.Long += rootSections
				return doc.GenManTree(root, &doc.GenManHeader{Source: "idlewheel " + version.String(), Manual: "idlewheel manual"}, args[0])
			},
		}
	})
}

const rootSections = `

# FILES
**/etc/idlewheel/idlewheel.yaml**
: The packaged service's configuration.

**/var/lib/idlewheel**
: The default state folder, with the API's socket api.sock.

**/usr/share/doc/idlewheel/docs**
: The manual. Begin with deploy.md.

# EXIT STATUS
0 on success, 2 for a mistake in the flags or the configuration, and 1 for any other failure.`

// layOutOptions shows the flags as --help does. cobra's own list drops the names of their values.
func layOutOptions(cmd *cobra.Command) {
	cmd.Long += "\n\n# OPTIONS\n```\n" + cmd.Flags().FlagUsagesWrapped(72) + "```"
	cmd.InitDefaultHelpFlag()
	cmd.Flags().VisitAll(func(f *pflag.Flag) { f.Hidden = true })
}
