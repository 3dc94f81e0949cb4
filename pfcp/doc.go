// Package pfcp follows the sessions on a UPF's N4 interface (TS 29.244) from the
// outside, and sends reports about them in the UPF's name.
//
// A [Follower] takes the datagrams between SMFs and UPFs and keeps the sessions
// that they agree on. A [Reporter] paces and retransmits requests to the SMFs.
// Once made, neither has a goroutine, a clock or a socket: times are readings of one
// monotonic clock that the caller chooses, and one goroutine owns both.
package pfcp
