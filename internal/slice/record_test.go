package slice

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

// sampleRecords has a slice's, a UE's that uses most fields, and a session's with no SUPI.
func sampleRecords(t tb) []string {
	w := newWorld(t, Config{})
	w.slice("1-00000a", `{'onDemand':true,'deregInactTimer':60,'revocationGrace':5,'decommissionTime':T+600}`)
	w.register("imsi-1", `'gpsi':'msisdn-2','supportsUsageControl':true,'supportsValidity':true,'configuredNssai':[#2],
		'mappingOfNssai':[{'servingSnssai':#2,'homeSnssai':#3}],'slices':[{'snssai':#2,'onDemand':true,'deregInactTimer':9}],`,
		"{'sst':1,'sd':'00000a'},#2", sbi.Idle)
	w.session("imsi-1", 5, `'snssai':{'sst':1,'sd':'00000a'},'dnn':'internet','ueAddress':'2001:db8::1','smContextUri':'http://smf/1'`)
	w.n4(session.Established, onN4(1, "imsi-1", "1-00000a"))
	w.n4(session.Established, onN4(2, "", "1-00000a"))
	w.revoke("imsi-1", "1-00000a")
	return slices.Sorted(maps.Values(w.stored))
}

// Records outlive the program: if this fails, recordVersion must change.
func TestRecordsKeepTheirLayout(t *testing.T) {
	want := []string{
		"\x01s" + `{"snssai":{"sst":1,"sd":"00000a"},"given":[{"source":"LOCAL","onDemand":true,"deregInactTimer":60,` +
			`"decommissionTime":"2027-03-01T12:10:00Z","revocationGrace":5}],"tracked":2}`,
		"\x01u\x02\x002\x00\x00\x00" +
			"\x01\x82\x16\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00" +
			"\x00" +
			"\x01\x02\x82\x16\x01\x02\binternet\x04\n\x00\x00\x02\x00\x04\xc0\x00\x02\a\x00\x80\x12\x00\x00\x00\x01",
		"\x01u\x06imsi-1\bmsisdn-2\x1d\x05" +
			"\x02\x03\x04%" + `{"onDemand":true,"deregInactTimer":9}` + "\x01\x01\x80\xf4\xa6\xc9\x84i\x00\x00\v\x01\x00" +
			"\x82\x16\x00\x00\x04\x00\x00\x00\x80\xa4\xfa\xd5\xf5h\x00\x00\x00" +
			"\x01\x05\x82\x16\x01\x00\binternet\x10 \x01\r\xb8\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01\fhttp://smf/1\x00\x00" +
			"\x01\x01\x82\x16\x01\x00\binternet\x04\n\x00\x00\x01\x00\x04\xc0\x00\x02\a\x00\x80\x12\x00\x00\x00\x01",
	}
	if got := sampleRecords(t); !slices.Equal(got, want) {
		t.Errorf("got %#v", got)
	}
}

func TestNewerOrCutRecordsAreRefused(t *testing.T) {
	for _, record := range sampleRecords(t) {
		w := newWorld(t, Config{})
		if err := w.Restore("\x02" + record[1:]); err == nil || !strings.Contains(err.Error(), "run the newer one") {
			t.Errorf("a newer record gave %v", err)
		}
		for n := range len(record) {
			if w.Restore(record[:n]) == nil {
				t.Errorf("took %q", record[:n])
			}
		}
	}
}

func FuzzRestore(f *testing.F) {
	records := sampleRecords(f)
	for _, record := range records {
		f.Add(record)
	}
	f.Fuzz(func(t *testing.T, record string) {
		w := newWorld(t, Config{})
		w.must(w.Restore(records[0]))
		if w.Restore(record) != nil {
			return
		}
		w.stored["x"] = records[0]
		w.SetGeneration(w.generation) // settles it
		w.pass(time.Hour)
		w.UEs(sbi.SNSSAI{}, 0, 10)
		w.restart(0)
	})
}
