// Package sandbox runs a copy of this process in network and mount namespaces
// of its own. The hooks, pins, mounts and devices that the copy makes vanish
// with it, and no route leads out.
package sandbox

import "os"

// marker is the environment variable by which the copy knows itself.
const marker = "IDLEWHEEL_SANDBOX"

// outer names the namespaces of the process that started this one by Command.
var outer = os.Getenv(marker)

// Inside reports whether this process was started by Command.
func Inside() bool { return outer != "" }
