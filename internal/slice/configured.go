package slice

import "github.com/idlewheel/idlewheel/internal/session"

// SessionTimers returns the session timers that c alone gives to its slices,
// for a session core that runs without a Machine.
func (c Config) SessionTimers() (values []session.TimerValue) {
	m := Machine{config: c}
	for _, s := range c.Slices {
		values = append(values, m.buildSlice(sliceRecord{ID: s.SNSSAI}).timerValues()...)
	}
	return values
}
