package pfcp

import (
	"bytes"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
	"pgregory.net/rapid"
)

func drawIEs(t *rapid.T, depth int) []*ie.IE {
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) *ie.IE {
		value := rapid.SliceOfN(rapid.Byte(), 1, 40).Draw(t, "value")
		switch kind := rapid.IntRange(0, 3).Draw(t, "kind"); {
		case kind == 0 && depth > 0:
			return ie.NewGroupedIE(rapid.SampledFrom([]uint16{ie.CreatePDR, ie.PDI, ie.UpdateFAR}).Draw(t, "group"), drawIEs(t, depth-1)...)
		case kind == 1:
			return ie.NewVendorSpecificIE(rapid.Uint16Min(32768).Draw(t, "vendor type"), rapid.Uint16().Draw(t, "enterprise"), value)
		}
		return ie.New(rapid.Uint16Range(400, 32767).Draw(t, "type"), value)
	}), 1, 5).Draw(t, "IEs")
}

func expectSameIEs(t *rapid.T, ours ies, theirs []*ie.IE) {
	for typ, value := range ours.all() {
		if len(theirs) == 0 {
			t.Fatalf("found an IE of type %d that go-pfcp does not", typ)
		}
		want := theirs[0]
		theirs = theirs[1:]
		if want.IsVendorSpecific() {
			value = value[2:]
		}
		if typ != want.Type || !bytes.Equal(value, want.Payload) {
			t.Fatalf("found type %d with % x, and go-pfcp %d with % x", typ, value, want.Type, want.Payload)
		}
		if want.IsGrouped() {
			expectSameIEs(t, value, want.ChildIEs)
		}
	}
	if len(theirs) > 0 {
		t.Fatalf("missed %d IEs", len(theirs))
	}
}

func TestIteratorAgreesWithGoPFCP(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seid, seq := rapid.Uint64().Draw(t, "seid"), rapid.Uint32Max(1<<24-1).Draw(t, "seq")
		b, err := message.NewGeneric(message.MsgTypeSessionModificationRequest, seid, seq, drawIEs(t, 2)...).Marshal()
		if err != nil {
			t.Fatal(err)
		}
		theirs, err := message.ParseGeneric(b)
		if err != nil {
			t.Fatal(err)
		}
		var ours msg
		rest, err := ours.cut(b)
		if err != nil || rest != nil || ours.typ != theirs.Type || ours.seid != SEID(seid) || ours.seq != Seq(seq) {
			t.Fatalf("read the header as %+v, with error %v", ours, err)
		}
		expectSameIEs(t, ours.body, theirs.IEs)
	})
}

func TestTunnelsAgreeWithGoPFCP(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := rapid.SliceOfN(rapid.ByteMin(1), 26, 26).Draw(t, "value")
		b[0] = rapid.ByteRange(1, 3).Draw(t, "families")
		same := func(ours fteid, teid uint32, v4, v6 []byte) bool {
			return ours.teid == TEID(teid) && bytes.Equal(ours.v4.addr().AsSlice(), v4) && bytes.Equal(ours.v6.addr().AsSlice(), v6)
		}
		theirs, err := ie.ParseFTEIDFields(b)
		var ours fteid
		ok := ours.readFTEID(b)
		if err != nil || !ok || !same(ours, theirs.TEID, theirs.IPv4Address, theirs.IPv6Address) {
			t.Fatalf("read the F-TEID as %+v, and go-pfcp as %+v, %v", ours, theirs, err)
		}
		b[1] = 0
		header, err := ie.ParseOuterHeaderCreationFields(b)
		ours = fteid{}
		ok = ours.readOuterHeader(b)
		if err != nil || !ok || !same(ours, header.TEID, header.IPv4Address, header.IPv6Address) {
			t.Fatalf("read the outer header as %+v, and go-pfcp as %+v, %v", ours, header, err)
		}
	})
}

func TestIndexAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const ids = 600 // enough that those with one key overflow its buckets
		x, model := newIndex(ids), map[uint32]uint64{}
		for id := range rapid.Uint32Max(ids).Draw(t, "filled") {
			model[id] = uint64(id%3 + 1)
			x.add(model[id], id)
		}
		for _, n := range rapid.SliceOf(rapid.Uint32Max(4*ids-1)).Draw(t, "steps") {
			if id := n % ids; model[id] != 0 {
				x.remove(model[id], id)
				delete(model, id)
			} else {
				model[id] = uint64(n/ids + 1)
				x.add(model[id], id)
			}
			for key := range uint64(5) {
				var found [ids]bool
				for id := range x.candidates(key) {
					found[id] = true
				}
				for id := range uint32(ids) {
					if listed := found[id]; listed && model[id] == 0 || !listed && key != 0 && model[id] == key {
						t.Fatalf("key %d yields %v, and the model is %v", key, found, model)
					}
				}
			}
		}
	})
}
