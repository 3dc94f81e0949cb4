//go:build manpages

package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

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
				return doc.GenManTree(root, &doc.GenManHeader{Source: "idlewheel " + version.String(), Manual: "idlewheel manual"}, args[0])
			},
		}
	})
}
