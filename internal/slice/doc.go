// Package slice runs the timers of network slices: usage control (TS 23.501
// 5.15.15), validity times (5.15.16) and revocation (5.15.10).
//
// A Machine is pure. Requests, N4 changes and the time go in; events and the
// records to store come out. It has no goroutine, clock or I/O.
//
// Each UE is one immutable string, its record, which is also what is stored.
// Every operation decodes it, applies its input, does whatever is due by the
// slices and the time, and encodes it again. So it does not matter what brought
// the UE up: a request, its timer, or a paced sweep after a slice changed. That
// is why a restart needs nothing but the records.
package slice
