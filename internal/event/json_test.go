package event

import (
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

func TestTheFastPathOverlooksNoField(t *testing.T) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Slice]()) {
		var s Slice
		switch v := reflect.ValueOf(&s).Elem().FieldByIndex(field.Index); v.Kind() {
		case reflect.String:
			v.SetString("x")
		case reflect.Bool:
			v.SetBool(true)
		case reflect.Pointer:
			v.Set(reflect.New(v.Type().Elem()))
		case reflect.Slice:
			v.Set(reflect.MakeSlice(v.Type(), 0, 0))
		case reflect.Map:
			v.Set(reflect.MakeMap(v.Type()))
		case reflect.Struct:
			v.Set(reflect.ValueOf(time.Now()))
		default:
			v.Set(reflect.ValueOf(1).Convert(v.Type()))
		}
		if s.onlyReason() != (field.Name == "Reason") {
			t.Errorf("onlyReason is wrong where %s is set", field.Name)
		}
	}
}

// BenchmarkPack is an event's way into a chunk of the log.
func BenchmarkPack(b *testing.B) {
	e := Event{
		Time: time.Now(), Type: SessionEstablished, UPF: netip.MustParseAddr("192.0.2.7"), SMF: netip.MustParseAddr("192.0.2.4"),
		SUPI: "imsi-999700000000007", SNSSAI: sbi.NewSNSSAI(1, 1), DNN: "internet", NetworkInstance: "internet", UEAddress: netip.MustParseAddr("10.45.0.1"),
	}
	var p Packer
	for b.Loop() {
		e.Time, e.UPSEID, e.CPSEID, e.UEAddress = e.Time.Add(7*time.Microsecond), e.UPSEID+1, e.CPSEID+3, e.UEAddress.Next()
		p.Add(&e)
		if p.count == 0 {
			p.Reset()
		}
	}
}
