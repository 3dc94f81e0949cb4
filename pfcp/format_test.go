package pfcp

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
)

// layoutOf lists the offset of each field, and the size.
func layoutOf[T any]() string {
	var b strings.Builder
	for f := range reflect.TypeFor[T]().Fields() {
		fmt.Fprint(&b, f.Name, "@", f.Offset, " ")
	}
	return fmt.Sprint(b.String(), reflect.TypeFor[T]().Size())
}

// A change to any of these needs a new format, and a way to it in carry.go.
func TestFormat2StaysAsItIs(t *testing.T) {
	s := &Session{
		UPSEID: 1<<32 | 2, CPSEID: 3, formerCP: 4, imsi: parseIMSI("imsi-00101"), supi: []byte("x"), group: 5, profile: 6,
		UEAddress: netip.MustParseAddr("10.0.0.7"), UEPrefix: netip.MustParsePrefix("2001::/16"), flags: recFormer, Intermediate: true,
		rules: rules{
			{ruleKey: ruleKey{kindPDR, 1}, addrID: 1, teid: 300},
			{ruleKey: ruleKey{kindEndpoint, 2}, addrID: 1, teid: 300, redundant: true},
			{ruleKey: ruleKey{kindFAR, 3}, side: sideCore, state: refused},
		},
	}
	var r record
	r.setFixed(s)
	for _, c := range [][2]string{
		{layoutOf[tableHead](), "format@0 limit@4 slots@8 firstGeneration@12 16"},
		{layoutOf[record](), "sum@0 generation@4 imsi@8 up@16 cp@20 ue4@24 group@28 profile@30 flags@32 tail@34 64"},
		{layoutOf[block](), "next@0 data@4 32"},
		{layoutOf[profile](), "slice@0 names@4 access@10 hasSlice@11 restored@12 _@13 16"},
		{layoutOf[group](),
			"endedAt@0 smfNode@8 cpLabels@16 upLabels@48 upf@64 upfFSEID@80 smf@112 smfFSEID@128 smfVia@160 redirect@176 formerSMF@192 upfPort@208 upfNodeLen@210 upfNodeID@212 smfPort@336 ending@338 doubted@339 reassociated@340 _@341 344",
		},
		{layoutOf[pooled[address]](), "value@0 sum@16 24"},
		{layoutOf[transaction](), "key@0 at@8 seid@16 bodyAt@24 pair@32 request@36 response@40 holds@44 generation@48 bodyLen@52 origin@54 56"},
		{layoutOf[flight](), "upf@0 to@16 until@32 seq@40 session@44 smf@48 sends@50 hops@51 active@52 56"},
		{layoutOf[path](), "key@0 heard@8 run@16 port@48 _@50 56"},
		{layoutOf[run](), "since@0 until@8 ahead@16 last@24 _@28 32"},
		{layoutOf[recoveryStamp](), "path@0 seen@8 beats@16 started@48 firm@52 doubts@53 _@54 56"},
		{layoutOf[beat](), "at@0 stamp@8 changes@12 ticking@13 seen@14 _@15 16"},
		{layoutOf[association](), "node@0 peer@8 set@16 at@24 addr@32 started@48 released@52 _@53 56"},
		{fmt.Sprint(recWide, recFormer, recPrefix, recSUPI, recSpills, recLostDownlink, recLostUplink, recLostForGood, recFull, recHadTunnel, recBranch, recPeerBranch, recAccessKnown, recIntermediate, recShared, recAnonymous), "1 2 4 8 16 32 64 128 256 512 1024 2048 4096 8192 16384 32768"},
		{fmt.Sprint(inUse, unknown, parked, dormant, yielded, refused, sideAccess, sideCore, sideControl, sideOther, roleSMF, roleUPF), "0 1 2 3 4 5 0 1 2 3 1 2"},
		{fmt.Sprintf("%d", []Ending{Deleted, SMFRestarted, UPFRestarted, AssociationReleased, SetDeleted, Replaced, UnknownToUPF, DeletedByUPF, Forgotten, AgedOut}), "[1 2 3 4 5 6 7 8 9 10]"},
		{hex.EncodeToString(appendTail(nil, s)), "00000001000000000000000000000004102001000178810102ac02c202012c03"},
		{fmt.Sprintf("%#x %#x", r.imsi, r.flags), "0x5000000000010100 0x200f"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
}
