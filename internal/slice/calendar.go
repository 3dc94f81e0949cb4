package slice

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"
	_ "time/tzdata" // a static binary in an empty container has no zone files
)

const (
	day = 24 * time.Hour
	// lookahead is how long a status is trusted. Twice that is searched for the
	// end of windows that run into one another, which covers any warning.
	lookahead = time.Duration(maxWarning) * time.Second
	// longestGap is the most days between two occurrences of any pattern: a
	// fifth Monday in February can take 40 years to come again.
	longestGap = 41 * 366
	// maxWeek is what TS 29.503 admits. A week that no month or year has never comes.
	maxWeek = 64
)

// endOfTime stands for an end that is left out. Any earlier time can be written
// in RFC 3339.
var endOfTime = time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)

// A calendar is a Schedule made ready for questions. A nil one is always open.
type calendar struct {
	windows []window
	end     time.Time // decommissioning

	// The last answer, which holds from asked to last.recheck.
	asked time.Time
	last  status
}

// status is a calendar's answer for one instant.
type status struct {
	open bool
	// until is when that changes. It is zero if no change is in sight, which for
	// a closed slice means that it is gone for good.
	until time.Time
	// recheck is when to ask again, or zero for never.
	recheck time.Time
}

func (s status) gone() bool { return !s.open && s.until.IsZero() }

// newCalendar checks and compiles s. It returns nil if s restricts nothing.
func newCalendar(s Schedule) (*calendar, error) {
	if len(s.Validity) > MaxWindows {
		return nil, fmt.Errorf("validity has %d windows: give at most %d", len(s.Validity), MaxWindows)
	}
	zone, err := loadZone(s.TimeZone)
	if err != nil || len(s.Validity) == 0 && s.DecommissionTime.IsZero() {
		return nil, err
	}
	c := &calendar{end: orEndOfTime(s.DecommissionTime)}
	for i, r := range s.Validity {
		w, err := newWindow(r, zone)
		if err != nil {
			return nil, fmt.Errorf("validity window %d: %w", i+1, err)
		}
		c.windows = append(c.windows, w)
	}
	if len(c.windows) == 0 {
		c.windows = []window{{end: endOfTime}}
	}
	return c, nil
}

func orEndOfTime(t time.Time) time.Time {
	if t.IsZero() {
		return endOfTime
	}
	return t
}

var zones sync.Map // name to *time.Location; loading one parses its whole history

// loadZone returns nil for an empty name.
func loadZone(name string) (*time.Location, error) {
	if name == "" {
		return nil, nil
	}
	if zone, ok := zones.Load(name); ok {
		return zone.(*time.Location), nil
	}
	zone, err := time.LoadLocation(name)
	if err != nil || name == "Local" {
		return nil, fmt.Errorf("timeZone %q is unknown: write an IANA name, such as Europe/Berlin", name)
	}
	zones.Store(name, zone)
	return zone, nil
}

// at returns the status at t, which may lie before the last one asked for.
func (c *calendar) at(t time.Time) status {
	if c == nil {
		return status{open: true}
	}
	if t.Before(c.asked) || !t.Before(c.last.recheck) {
		c.asked, c.last = t, c.search(t)
	}
	return c.last
}

func (c *calendar) search(t time.Time) status {
	s := status{recheck: t.Add(lookahead)}
	change, open := c.cover(t)
	s.open = open
	if open {
		for end, more := c.cover(change); more; end, more = c.cover(change) {
			if change.Sub(t) > 2*lookahead {
				return s
			}
			change = end
		}
	} else {
		change = endOfTime
		for i := range c.windows {
			if start, ok := c.windows[i].next(t); ok && start.Before(change) && start.Before(c.end) {
				change = start
			}
		}
	}
	if change.Before(endOfTime) {
		s.until = change.UTC()
	}
	if change.Before(s.recheck) {
		s.recheck = change
	}
	return s
}

// cover returns the latest end of the occurrences that include t.
func (c *calendar) cover(t time.Time) (end time.Time, open bool) {
	for i := range c.windows {
		if e, ok := c.windows[i].cover(t); ok && e.After(end) {
			end = e
		}
	}
	if end.After(c.end) {
		end = c.end
	}
	return end, end.After(t)
}

// A window is one RecurTime. Those that recur are worked out on the zone's
// clock face: a "face" is a local date and time, written as if it were UTC.
type window struct {
	start, end time.Time // of the first occurrence

	zone     *time.Location // nil if the window does not recur
	face     time.Time      // of start
	length   time.Duration  // on the face, so that the end keeps its time of day too
	last     time.Time      // no occurrence starts later
	months   bitset
	weekdays bitset     // Monday is 1
	nths     bitset     // which of the month's Mondays, say
	weeks    bitset     // ISO 8601
	dates    [13]bitset // days of each month
}

// bitset is a set of numbers below 64.
type bitset uint64

const everything = ^bitset(0)

func (b bitset) has(n int) bool { return b>>n&1 != 0 }

// newBitset returns the set of list's numbers, or fallback if it has none.
func newBitset(field string, list []int, most int, fallback bitset) (b bitset, err error) {
	for _, n := range list {
		if n < 1 || n > most {
			return 0, fmt.Errorf("%s has %d: give numbers from 1 to %d", field, n, most)
		}
		b |= 1 << n
	}
	if len(list) == 0 {
		return fallback, nil
	}
	return b, nil
}

// complete fills in what r leaves out, where that can mean only one thing.
func (r *RecurTime) complete(zone *time.Location) error {
	if r.RecurType == "" && len(r.RecurDay) > 0 && len(r.RecurWeek)+len(r.RecurDate) == 0 {
		r.RecurType = Weekly
	}
	if r.RecurType == "" || r.Window != (ValidTimePeriod{}) {
		return nil
	}
	lacking := ""
	switch {
	case (r.RecurType == Weekly || r.RecurType == MonthlyByDay) && len(r.RecurDay) == 0:
		lacking = "recurDay"
	case r.RecurType == MonthlyByDay && len(r.RecurWeek) == 0:
		lacking = "recurWeek"
	case (r.RecurType == MonthlyByDate || r.RecurType == Yearly) && len(r.RecurDate) == 0:
		lacking = "recurDate"
	}
	if lacking != "" {
		return fmt.Errorf("%s does not say on which days: give a recurTimeWindow, or %s", r.RecurType, lacking)
	}
	r.Window.StartTime = time.Date(2000, time.January, 1, 0, 0, 0, 0, cmp.Or(zone, time.UTC))
	r.Window.EndTime = r.Window.StartTime.AddDate(0, 0, 1)
	return nil
}

func newWindow(r RecurTime, zone *time.Location) (window, error) {
	if err := r.complete(zone); err != nil {
		return window{}, err
	}
	w := window{start: r.Window.StartTime, end: orEndOfTime(r.Window.EndTime)}
	switch {
	case w.start.IsZero() && r.Window.EndTime.IsZero():
		return w, errors.New("recurTimeWindow is empty: give a startTime, an endTime or both")
	case !w.end.After(w.start):
		return w, errors.New("endTime is not after startTime: swap or correct them")
	case r.RecurType == "" && (len(r.RecurMonth)+len(r.RecurWeek)+len(r.RecurDay)+len(r.RecurDate) > 0 || !r.RecurEndTime.IsZero()):
		return w, errors.New("the window says how it recurs but has no recurType: add one")
	case r.RecurType == "":
		return w, nil
	case w.end.Sub(w.start) > 366*day:
		return w, errors.New("a window that recurs needs a startTime and an endTime, at most 366 days apart")
	}
	w.zone = zone
	if zone == nil {
		_, offset := w.start.Zone()
		w.zone = time.FixedZone("", offset)
	}
	w.face, w.last = w.faceOf(w.start), orEndOfTime(r.RecurEndTime)
	w.length = w.faceOf(w.end).Sub(w.face)
	if w.length <= 0 {
		w.length = w.end.Sub(w.start) // it lies within the hour that a clock change repeats
	}
	if err := w.setPattern(r); err != nil {
		return w, err
	}
	if _, ok := w.next(w.start.Add(-1)); !ok {
		return w, errors.New("the window never occurs: check recurEndTime and the lists of months, weeks, days and dates")
	}
	return w, nil
}

// setPattern fills in the sets. What the type needs and r's lists leave out
// comes from the first occurrence; any other list narrows the pattern.
func (w *window) setPattern(r RecurTime) error {
	weekdays, dates := everything, r.RecurDate
	switch r.RecurType {
	case Daily, WeekdaysOnly, WeekendsOnly:
	case Weekly, MonthlyByDay:
		weekdays = 1 << isoWeekday(w.face)
	case MonthlyByDate, Yearly:
		if len(dates) == 0 {
			dates = []time.Time{w.face}
		}
	default:
		return fmt.Errorf("recurType %q is unknown: write %s, %s, %s, %s, %s, %s or %s",
			r.RecurType, Daily, Weekly, MonthlyByDate, MonthlyByDay, Yearly, WeekdaysOnly, WeekendsOnly)
	}
	if len(dates) > 0 && r.RecurType != MonthlyByDate && r.RecurType != Yearly {
		return fmt.Errorf("recurDate means nothing to %s: remove it, or use %s or %s", r.RecurType, MonthlyByDate, Yearly)
	}
	everyMonth := r.RecurType == MonthlyByDate || len(r.RecurDate) == 0 && len(r.RecurMonth) > 0
	for month := time.January; month <= time.December; month++ {
		if len(dates) == 0 {
			w.dates[month] = everything
		}
		for _, date := range dates {
			if everyMonth || date.Month() == month {
				w.dates[month] |= 1 << date.Day()
			}
		}
	}

	var errMonths, errDays, errWeeks error
	w.months, errMonths = newBitset("recurMonth", r.RecurMonth, 12, everything)
	w.weekdays, errDays = newBitset("recurDay", r.RecurDay, 7, weekdays)
	w.nths, w.weeks = everything, everything
	const weekend = 1<<6 | 1<<7
	switch r.RecurType {
	case WeekdaysOnly:
		w.weekdays &^= weekend
	case WeekendsOnly:
		w.weekdays &= weekend
	}
	if r.RecurType == MonthlyByDay {
		w.nths, errWeeks = newBitset("recurWeek", r.RecurWeek, maxWeek, 1<<nthInMonth(w.face.Day()))
	} else {
		w.weeks, errWeeks = newBitset("recurWeek", r.RecurWeek, maxWeek, everything)
	}
	return cmp.Or(errMonths, errDays, errWeeks)
}

func isoWeekday(t time.Time) int { return (int(t.Weekday())+6)%7 + 1 }

func nthInMonth(date int) int { return (date + 6) / 7 }

// falls reports whether the pattern has an occurrence that starts on face's date.
func (w *window) falls(face time.Time) bool {
	_, month, date := face.Date()
	if !w.months.has(int(month)) || !w.dates[month].has(date) || !w.nths.has(nthInMonth(date)) || !w.weekdays.has(isoWeekday(face)) {
		return false
	}
	_, week := face.ISOWeek()
	return w.weeks.has(week)
}

func (w *window) faceOf(t time.Time) time.Time {
	_, offset := t.In(w.zone).Zone()
	return t.UTC().Add(time.Duration(offset) * time.Second)
}

// instant returns when the zone's clocks show face. As in RFC 5545 3.3.5, a time
// that comes twice means the first, and one that is skipped moves on by the gap.
func (w *window) instant(face time.Time) time.Time {
	byOffsetAt := func(t time.Time) time.Time { return face.Add(t.Sub(w.faceOf(t))) }
	before, after := byOffsetAt(face.Add(-day)), byOffsetAt(face.Add(day))
	if !w.faceOf(before).Equal(face) && w.faceOf(after).Equal(face) {
		return after
	}
	return before
}

// occurrence returns the one that starts at face.
func (w *window) occurrence(face time.Time) (start, end time.Time) {
	if face.Equal(w.face) {
		return w.start, w.end
	}
	return w.instant(face), w.instant(face.Add(w.length))
}

// startOn returns the face at which an occurrence on t's local date would start.
func (w *window) startOn(t time.Time) time.Time {
	return w.faceOf(t).Truncate(day).Add(w.face.Sub(w.face.Truncate(day)))
}

// cover returns the end of the latest occurrence that includes t.
func (w *window) cover(t time.Time) (time.Time, bool) {
	if w.zone == nil {
		return w.end, !t.Before(w.start) && t.Before(w.end)
	}
	oldest := w.faceOf(t).Add(-w.length - day)
	for face := w.startOn(t); !face.Before(oldest) && !face.Before(w.face); face = face.Add(-day) {
		if !w.falls(face) {
			continue
		}
		if start, end := w.occurrence(face); !start.After(t) && !start.After(w.last) {
			return end, end.After(t)
		}
	}
	return time.Time{}, false
}

// next returns the start of the first occurrence after t.
func (w *window) next(t time.Time) (time.Time, bool) {
	if w.zone == nil {
		return w.start, w.start.After(t)
	}
	face := w.startOn(t).Add(-day)
	if face.Before(w.face) {
		face = w.face
	}
	for n := 0; n < longestGap && face.Add(-day).Before(w.last); n, face = n+1, face.Add(day) {
		if !w.falls(face) {
			continue
		}
		if start, end := w.occurrence(face); start.After(t) && end.After(start) {
			return start, !start.After(w.last)
		}
	}
	return time.Time{}, false
}
