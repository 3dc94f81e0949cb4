package slice

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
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

// secondVersionRecord is of a UE that uses all that version 2 adds.
func secondVersionRecord(t tb) string {
	w := newWorld(t, Config{})
	w.register("a", `'pendingNssai':[#4],`+twoHomes, "#1", sbi.Connected)
	w.session("a", 5, `'snssai':#1,'hplmnSnssai':#3,'dnn':'internet'`)
	entry, anchor := chain()
	w.n4(session.Established, entry)
	w.n4(session.Established, anchor)
	w.n4(session.Released, entry)
	w.revoke("a", "2")
	return w.stored["ua"]
}

// firstVersionRecords are sampleRecords as the first release wrote them.
var firstVersionRecords = []string{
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

// Records outlive the program: if this fails, recordVersion must change.
func TestRecordsKeepTheirLayout(t *testing.T) {
	if got := sampleRecords(t); !slices.Equal(got, firstVersionRecords) {
		t.Errorf("got %#v", got)
	}
	const second = "\x02u\x01a\x00\x01\x01" +
		"\x03\x02\x02\x03\x04\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00" +
		"\x05\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02" +
		"\x03\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01" +
		"\x01\x05\x02\x01\x00\binternet\x00\x00\x00\x00\x04\x01" +
		"\x01\x02\x02\x01\x00\binternet\x04\n\x00\x00\x02\x00\x04\xc0\x00\x02\b\x00\x80\x12\x00\x00\x00\x01\x01"
	if got := secondVersionRecord(t); got != second {
		t.Errorf("got %#v", got)
	}
}

func TestRecordsOfTheFirstVersionOpenWhole(t *testing.T) {
	w := newWorld(t, Config{})
	for _, record := range firstVersionRecords {
		w.must(w.Restore(record))
	}
	const slice = `{'sst':1,'sd':'00000a'}`
	want := parse[UEStatus](`{'supi':'imsi-1','gpsi':'msisdn-2','supportsUsageControl':true,'supportsValidity':true,
		'accesses':{'3GPP_ACCESS':{'allowedNssai':[#2],'cmState':'IDLE'}},'configuredNssai':[#2],
		'rejectedNssai':[{'snssai':` + slice + `,'cause':'FAILED_OR_REVOKED_NSSAA'}],'onDemandNssai':[{'snssai':#2,'deregInactTimer':9}],
		'validityTimes':[{'snssai':` + slice + `,'of':'SLICE','decommissionTime':T+600,'available':true,'until':T+600}],
		'timers':[{'type':'DEREGISTRATION','snssai':#2,'accessType':'3GPP_ACCESS','remaining':9},{'type':'REVOCATION_GRACE','snssai':` + slice + `,'remaining':5}],
		'sessions':[{'pduSessionId':5,'snssai':` + slice + `,'accessTypes':['3GPP_ACCESS'],'dnn':'internet','ueAddress':'2001:db8::1','smContextUri':'http://smf/1'}]}`)
	want.Sessions[0].N4 = &N4Status{Ref: 1, UPF: netip.MustParseAddr("192.0.2.7"), UPSEID: 0x900}
	w.equal(w.status("imsi-1"), want)
	w.equal(w.Slice(id("1-00000a")).Counts, Counts{UEs: 1, Sessions: 2, Revocations: 1})
	w.run()
	w.want()
	w.wantAfter(5*time.Second, "session.release-requested imsi-1 1-00000a pdu=5 n4=10.0.0.1 NOT_AUTHORIZED RELEASE_SM_CONTEXT")
}

// The first version revoked a roamer's serving slice 1, whose home slice is 2.
func TestServingSliceThatTheFirstVersionRevokedStaysSo(t *testing.T) {
	w := newWorld(t, Config{})
	w.stored["ua"] = "\x01u\x01a\x00\x03\x01\x01\x02\x03\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	w.restart(0)
	w.want()
	w.equal(w.status("a").RejectedNSSAI, []Rejected{{id("1"), event.RejectedNSSAA}})
	w.do(w.Authorize("a", id("1")))
	w.equal(len(w.status("a").RejectedNSSAI), 0)
}

func TestNewerOrCutRecordsAreRefused(t *testing.T) {
	for _, record := range append(sampleRecords(t), secondVersionRecord(t)) {
		w := newWorld(t, Config{})
		if err := w.Restore("\x03" + record[1:]); err == nil || !strings.Contains(err.Error(), "run the newer one") {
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
	for _, record := range append(records, secondVersionRecord(f)) {
		f.Add(record)
	}
	f.Fuzz(func(t *testing.T, record string) {
		w := newWorld(t, Config{})
		w.must(w.Restore(records[0]))
		if w.Restore(record) != nil {
			return
		}
		w.stored["x"] = records[0]
		w.SetGeneration(w.generation) // visits it
		w.pass(time.Hour)
		w.UEs(sbi.SNSSAI{}, 0, 10)
		w.restart(0)
	})
}
