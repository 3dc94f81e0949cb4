package slice

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// recurring returns a schedule of one window, from times without seconds.
func recurring(zone, start, end, fields string) Schedule {
	return parse[Schedule](`{'timeZone':'` + zone + `','validity':[{'recurTimeWindow':{'startTime':'` + withSeconds(start) +
		`','endTime':'` + withSeconds(end) + `'},` + fields + `}]}`)
}

func withSeconds(t string) string { return t[:16] + ":00" + t[16:] }

// changes returns the first n openings and closings from 2027 on, in UTC.
func changes(t *testing.T, s Schedule, n int) string {
	t.Helper()
	c, err := newCalendar(s)
	if err != nil {
		t.Fatal(err)
	}
	var list []string
	for now := c.at(time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)); len(list) < n && !now.until.IsZero(); now = c.at(now.until) {
		if c.search(now.until.Add(-1)).open != now.open || c.search(now.until).open == now.open {
			t.Fatalf("nothing changes at %v", now.until)
		}
		list = append(list, now.until.Format("06-01-02T15:04"))
	}
	return strings.Join(list, " ")
}

func TestEachRecurTypeFallsOnItsDays(t *testing.T) {
	for fields, want := range map[string]string{ // 29 January 2027 is the month's fifth Friday
		`'recurType':'DAILY'`: "27-01-29 27-01-30 27-01-31 27-02-01",
		`'recurType':'DAILY','recurEndTime':'2027-01-30T09:00:00Z'`:          "27-01-29 27-01-30",
		`'recurType':'DAILY','recurMonth':[3]`:                               "27-03-01 27-03-02 27-03-03 27-03-04",
		`'recurType':'WEEKLY'`:                                               "27-01-29 27-02-05 27-02-12 27-02-19",
		`'recurType':'WEEKLY','recurDay':[1,7]`:                              "27-01-31 27-02-01 27-02-07 27-02-08",
		`'recurType':'WEEKLY','recurWeek':[1,6]`:                             "27-02-12 28-01-07 28-02-11 29-01-05",
		`'recurType':'WEEKDAYS_ONLY'`:                                        "27-01-29 27-02-01 27-02-02 27-02-03",
		`'recurType':'WEEKENDS_ONLY'`:                                        "27-01-30 27-01-31 27-02-06 27-02-07",
		`'recurType':'MONTHLY_BY_DATE'`:                                      "27-01-29 27-03-29 27-04-29 27-05-29",
		`'recurType':'MONTHLY_BY_DATE','recurDate':['2020-01-31T00:00:00Z']`: "27-01-31 27-03-31 27-05-31 27-07-31",
		`'recurType':'MONTHLY_BY_DAY'`:                                       "27-01-29 27-04-30 27-07-30 27-10-29",
		`'recurType':'MONTHLY_BY_DAY','recurWeek':[2],'recurDay':[2]`:        "27-02-09 27-03-09 27-04-13 27-05-11",
		`'recurType':'MONTHLY_BY_DAY','recurMonth':[2],'recurDay':[1]`:       "44-02-29 72-02-29 12-02-29 40-02-29",
		`'recurType':'YEARLY'`:                                               "27-01-29 28-01-29 29-01-29 30-01-29",
		`'recurType':'YEARLY','recurMonth':[1,7]`:                            "27-01-29 27-07-29 28-01-29 28-07-29",
		`'recurType':'YEARLY','recurDate':['2028-02-29T00:00:00Z']`:          "28-02-29 32-02-29 36-02-29 40-02-29",
	} {
		var both []string
		for date := range strings.FieldsSeq(want) {
			both = append(both, date+"T09:00", date+"T17:00")
		}
		if got := changes(t, recurring("", "2027-01-29T09:00Z", "2027-01-29T17:00Z", fields), 8); got != strings.Join(both, " ") {
			t.Errorf("%s:\n got %s\nwant 09:00 to 17:00 on %s", fields, got, want)
		}
	}
}

func TestWindowsKeepTheirLocalTimeAtAClockChange(t *testing.T) {
	const daily = `'recurType':'DAILY'`
	for name, c := range map[string]struct {
		Schedule
		want string
	}{
		"over the change": {recurring("Europe/Berlin", "2027-03-26T22:00+01:00", "2027-03-27T06:00+01:00", daily),
			"27-03-26T21:00 27-03-27T05:00 27-03-27T21:00 27-03-28T04:00 27-03-28T20:00 27-03-29T04:00"},
		"a skipped time moves on": {recurring("Europe/Berlin", "2027-03-27T02:30+01:00", "2027-03-27T05:00+01:00", daily),
			"27-03-27T01:30 27-03-27T04:00 27-03-28T01:30 27-03-28T03:00 27-03-29T00:30 27-03-29T03:00"},
		"a window that the gap swallows": {recurring("Europe/Berlin", "2027-03-27T02:30+01:00", "2027-03-27T03:00+01:00", daily),
			"27-03-27T01:30 27-03-27T02:00 27-03-29T00:30 27-03-29T01:00 27-03-30T00:30 27-03-30T01:00"},
		"a repeated time is the first": {recurring("America/New_York", "2027-11-06T01:30-04:00", "2027-11-06T03:00-04:00", daily),
			"27-11-06T05:30 27-11-06T07:00 27-11-07T05:30 27-11-07T08:00 27-11-08T06:30 27-11-08T08:00"},
		"no zone means the start's offset": {recurring("", "2027-01-02T08:00+13:00", "2027-01-02T09:00+13:00", `'recurType':'WEEKENDS_ONLY'`),
			"27-01-01T19:00 27-01-01T20:00 27-01-02T19:00 27-01-02T20:00 27-01-08T19:00 27-01-08T20:00"},
	} {
		if got := changes(t, c.Schedule, 6); got != c.want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, c.want)
		}
	}
}

func TestWindowsThatTouchAreOne(t *testing.T) {
	week := recurring("", "2027-01-04T00:00Z", "2027-01-05T00:00Z", `'recurType':'WEEKDAYS_ONLY'`)
	week.DecommissionTime = time.Date(2027, 1, 12, 6, 0, 0, 0, time.UTC)
	if got, want := changes(t, week, 9), "27-01-04T00:00 27-01-09T00:00 27-01-11T00:00 27-01-12T06:00"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}

	w := newWorld(t, Config{})
	w.slice("1", `{'warnBefore':2592000,'validity':[{'recurTimeWindow':{'startTime':T+0,'endTime':T+86400},
		'recurType':'DAILY','recurEndTime':'2027-12-31T12:00:00Z'}]}`)
	w.wantAfter(276*day, "slice.closing 1 until=7344h0m0s permanent")
	w.wantAfter(30*day, "slice.unavailable 1 permanent")
}

func TestTheLastDayOfTheYear9999MeansNever(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", `{'validity':[{'recurTimeWindow':{'endTime':'9999-12-31T23:59:59-05:00'}}]}`)
	w.equal(w.Slice(id("1")).Availability, Availability{Available: true})
}

func TestWhatAValidityLeavesOutIsFilledIn(t *testing.T) {
	for settings, want := range map[string]string{ // at noon on Monday, 1 March
		`'validity':[{'recurType':'WEEKENDS_ONLY'}]`:                                   "false 2027-03-06T00:00:00Z",
		`'validity':[{'recurType':'WEEKENDS_ONLY'}],'timeZone':'Europe/Berlin'`:        "false 2027-03-05T23:00:00Z",
		`'validity':[{'recurType':'WEEKLY','recurDay':[1,2]}]`:                         "true 2027-03-03T00:00:00Z",
		`'validity':[{'recurDay':[3]}]`:                                                "false 2027-03-03T00:00:00Z",
		`'validity':[{'recurType':'DAILY','recurWeek':[10,64]}]`:                       "false 2027-03-08T00:00:00Z",
		`'validity':[{'recurType':'MONTHLY_BY_DATE','recurDate':[T+864000]}]`:          "false 2027-03-11T00:00:00Z",
		`'validity':[{'recurType':'MONTHLY_BY_DAY','recurDay':[2],'recurWeek':[2,9]}]`: "false 2027-03-09T00:00:00Z",
	} {
		w := newWorld(t, Config{})
		w.slice("1", `{`+settings+`}`)
		got := w.Slice(id("1"))
		w.equal(fmt.Sprint(got.Available, " ", got.Until.Format(time.RFC3339)), want)
	}
}

func TestBadSettingsAreRefusedWithTheirCause(t *testing.T) {
	const window = `'validity':[{'recurTimeWindow':{'startTime':T+0,'endTime':T+60},`
	for settings, want := range map[string]string{
		`'source':'AMF'`:                                                         "write LOCAL, PCF or UDM",
		`'deregInactTimer':16777216`:                                             "more than NAS can carry",
		`'warnBefore':2592001`:                                                   "too long",
		`'timeZone':'Local'`:                                                     "IANA",
		`'timeZone':'../../etc/passwd'`:                                          "IANA",
		`'validity':[{'recurTimeWindow':{}}]`:                                    "is empty",
		window + `'recurWeek':[1]}]`:                                             "no recurType",
		window + `'recurType':'WEEKLY','recurWeek':[64]}]`:                       "never occurs",
		`'validity':[{'recurType':'WEEKLY'}]`:                                    "or recurDay",
		`'validity':[{'recurType':'YEARLY'}]`:                                    "or recurDate",
		window + `'recurType':'HOURLY'}]`:                                        "is unknown",
		window + `'recurType':'WEEKLY','recurDay':[0]}]`:                         "from 1 to 7",
		window + `'recurType':'DAILY','recurDate':[T+0]}]`:                       "means nothing",
		window + `'recurType':'DAILY','recurEndTime':T-1}]`:                      "never occurs",
		window + `'recurType':'WEEKENDS_ONLY','recurDay':[1]}]`:                  "never occurs",
		`'validity':[{'recurTimeWindow':{'startTime':T+1,'endTime':T+1}}]`:       "not after",
		`'validity':[{'recurTimeWindow':{'startTime':T+1},'recurType':'DAILY'}]`: "needs a startTime and an endTime",
	} {
		w := newWorld(t, Config{})
		if err := w.refused(Invalid, w.PutSlice(id("1"), parse[Settings](`{`+settings+`}`))); !strings.Contains(err.Detail, want) {
			t.Errorf("%s: got %q, want it to say %q", settings, err.Detail, want)
		}
	}
}

// The model lists every occurrence with time.Date, away from the hours in which
// clocks change, and looks through the list.
func TestCalendarAgreesWithAListOfOccurrences(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.SampledFrom([]string{"UTC", "Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Pacific/Kiritimati"}).Draw(t, "zone")
		zone, _ := time.LoadLocation(name)
		first, days := rapid.IntRange(1, 366).Draw(t, "first"), rapid.IntRange(0, 9).Draw(t, "days")
		from := rapid.IntRange(4, 22).Draw(t, "from")
		to := rapid.IntRange(4, 23).Filter(func(h int) bool { return days > 0 || h > from }).Draw(t, "to")
		at := func(date, hour int) time.Time { return time.Date(2027, 1, date, hour, 0, 0, 0, zone) }
		start := at(first, from)
		weekend := func(d time.Time) bool { return d.Weekday() == time.Saturday || d.Weekday() == time.Sunday }
		falls := map[RecurType]func(time.Time) bool{
			Daily:         func(time.Time) bool { return true },
			Weekly:        func(d time.Time) bool { return d.Weekday() == start.Weekday() },
			MonthlyByDate: func(d time.Time) bool { return d.Day() == start.Day() },
			MonthlyByDay:  func(d time.Time) bool { return d.Weekday() == start.Weekday() && (d.Day()-1)/7 == (start.Day()-1)/7 },
			Yearly:        func(d time.Time) bool { return d.Day() == start.Day() && d.Month() == start.Month() },
			WeekdaysOnly:  func(d time.Time) bool { return !weekend(d) },
			WeekendsOnly:  weekend,
		}
		r := RecurTime{
			Window:       ValidTimePeriod{start, at(first+days, to)},
			RecurType:    rapid.SampledFrom([]RecurType{Daily, Weekly, MonthlyByDate, MonthlyByDay, Yearly, WeekdaysOnly, WeekendsOnly}).Draw(t, "type"),
			RecurEndTime: at(first+rapid.IntRange(7, 500).Draw(t, "last"), 12),
		}
		var list []ValidTimePeriod
		for date := first; !at(date, from).After(r.RecurEndTime); date++ {
			if falls[r.RecurType](at(date, from)) {
				list = append(list, ValidTimePeriod{at(date, from), at(date+days, to)})
			}
		}
		c, err := newCalendar(Schedule{Validity: []RecurTime{r}, TimeZone: name})
		if err != nil {
			t.Fatal(err)
		}
		for range 20 {
			now := at(rapid.IntRange(first-3, first+520).Draw(t, "date"), rapid.IntRange(0, 23).Draw(t, "hour"))
			var want status
			for _, p := range list {
				switch {
				case !want.open && !p.StartTime.After(now) && p.EndTime.After(now), want.open && !p.StartTime.After(want.until):
					want = status{open: true, until: p.EndTime}
				case !want.open && want.until.IsZero() && p.StartTime.After(now):
					want.until = p.StartTime
				}
			}
			got := c.at(now)
			outOfSight := got.open && got.until.IsZero() && want.until.Sub(got.recheck) > lookahead
			if got.open != want.open || !got.until.Equal(want.until) && !outOfSight {
				t.Fatalf("at %v: got %+v, want %+v", now, got, want)
			}
		}
	})
}
