// Package wheel is a hierarchical timing wheel for millions of timers.
//
// A timer is an integer [ID] and a deadline. [Wheel.Set] and [Wheel.Stop] take
// constant time, and [Wheel.Advance] returns the ids that are due, in batches.
// The package has no goroutine, clock, lock or callback: the caller passes the
// time in, so the same code runs on a real clock, in a test and over a
// recording.
//
// # Guarantees
//
//   - A timer is never returned before its deadline. It is due from the first
//     multiple of the tick at or after the deadline, so less than a tick late.
//   - Any [time.Duration] is a valid deadline. Nothing is clamped or wraps.
//   - One call of Advance handles at most [MaxBatch] timers, counting those
//     that it only moves between levels or finds stopped. That moving is spread
//     over the ticks before the timers are due, and yields to timers that are due.
//   - Empty time is skipped: a jump costs what the timers in it cost, whether
//     it is a second or a year.
//   - A timer that is stopped or set again leaves nothing behind that could
//     fire.
//   - An id costs about 18 bytes, none of them a pointer. Only growing the
//     range of ids allocates.
//
// # Time
//
// Times are durations since an origin of the caller's choice, on a clock that
// does not step: time.Since(start) is one. A deadline is such a time, not an
// interval, so a wheel that has fallen behind cannot make a new timer early.
package wheel
