// Package daemon wires the session core to the kernel, the disk and the API.
//
// One goroutine, the loop, owns the core, the tap and the tunnel table. It hands
// the core's changes to a consumer on another goroutine, which makes them durable
// and runs the slices' timers, so that a slow disk or a large slice delays no
// report. The consumer and the API reach the loop through a session.Service.
package daemon
