// Package version says which build of idlewheel this is.
package version

import (
	"cmp"
	"runtime/debug"
)

const unknown = "(devel)"

// The linker sets release in packaged builds, and commit in those of the Makefile.
var release, commit string

// String returns the release, or else the module version that Go recorded, which
// ends in the commit. Go records none in a linked work tree or with -buildvcs=false.
func String() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != unknown {
		return info.Main.Version
	}
	return cmp.Or(commit, unknown)
}
