package event

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"strconv"
	"time"
	"unicode/utf16"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

const hexDigits = "0123456789abcdef"

// MarshalJSON returns the form of AppendJSON.
func (e Event) MarshalJSON() ([]byte, error) { return e.AppendJSON(nil), nil }

// AppendJSON appends the event as one JSON object with no line break. The time
// is in UTC, cut to microseconds. A session's event allocates nothing, which is
// why this is not left to encoding/json: a storm has one for each session.
func (e *Event) AppendJSON(b []byte) []byte {
	b = append(b, '{')
	if e.ID != 0 {
		b = appendID(b, e.ID)
	}
	b = append(b, `"time":"`...)
	b = appendTime(b, e.Time.UTC())
	b = appendText(append(b, '"'), `,"type":`, string(e.Type))
	b = appendAddr(b, `,"upf":"`, e.UPF)
	b = appendAddr(b, `,"smf":"`, e.SMF)
	if e.UPF.IsValid() {
		b = strconv.AppendUint(append(b, `,"upSeid":"0x`...), uint64(e.UPSEID), 16)
		b = strconv.AppendUint(append(b, `","cpSeid":"0x`...), uint64(e.CPSEID), 16)
		b = append(b, '"')
	}
	b = appendText(b, `,"supi":`, string(e.SUPI))
	b = appendSNSSAI(b, e.SNSSAI)
	b = appendText(b, `,"dnn":`, e.DNN)
	b = appendText(b, `,"networkInstance":`, e.NetworkInstance)
	b = appendAddr(b, `,"ueAddress":"`, e.UEAddress)
	if e.UEPrefix.IsValid() {
		b = append(e.UEPrefix.AppendTo(append(b, `,"uePrefix":"`...)), '"')
	}
	if e.Emergency {
		b = append(b, `,"emergency":true`...)
	}
	if e.Branch {
		b = append(b, `,"branch":true`...)
	}
	if e.Restored {
		b = append(b, `,"restored":true`...)
	}
	if e.Timer != 0 {
		b = strconv.AppendFloat(append(b, `,"timer":`...), e.Timer, 'f', -1, 64)
	}
	b = appendText(b, `,"timerSource":`, string(e.TimerSource))
	if e.TimerRule != 0 {
		b = strconv.AppendUint(append(b, `,"timerRule":`...), uint64(e.TimerRule), 10)
	}
	if e.WasIdle {
		b = append(b, `,"wasIdle":true`...)
	}
	if e.onlyReason() {
		return append(appendText(b, `,"reason":`, string(e.Reason)), '}')
	}
	return append(appendSlice(b, e.Slice), '}')
}

// onlyReason reports whether all other fields are zero, as in the events of N4.
func (s *Slice) onlyReason() bool {
	return s.AccessType == "" && s.PDUSessionID == nil && s.Cause == "" && s.Procedure == "" && s.Step == "" && s.HeldBy == nil &&
		s.Until.IsZero() && !s.Permanent && s.Signalling == "" && s.RejectCause == "" && s.GracePeriod == 0 &&
		s.ConfiguredNSSAI == nil && s.Accesses == nil
}

// appendTime cuts RFC 3339, for which package time has a fast path, to microseconds.
func appendTime(b []byte, t time.Time) []byte {
	b = t.AppendFormat(b, time.RFC3339)
	point := len(b) - len("Z")
	b = strconv.AppendInt(b[:point], 1e6+int64(t.Nanosecond()/1e3), 10) // the 1 keeps the zeros
	b[point] = '.'
	return append(b, 'Z')
}

func appendID(b []byte, id ID) []byte {
	return append(strconv.AppendUint(append(b, `"id":`...), uint64(id), 10), ',')
}

func appendSlice(b []byte, s Slice) []byte {
	object, err := json.Marshal(s)
	if err != nil { // a time beyond the year 9999; the event is still worth having
		return appendText(b, `,"error":`, err.Error())
	}
	if fields := object[1 : len(object)-1]; len(fields) > 0 {
		b = append(append(b, ','), fields...)
	}
	return b
}

func appendAddr(b []byte, name string, addr netip.Addr) []byte {
	if !addr.IsValid() {
		return b
	}
	return append(addr.WithZone("").AppendTo(append(b, name...)), '"')
}

func appendSNSSAI(b []byte, s sbi.SNSSAI) []byte {
	if s.IsZero() {
		return b
	}
	b = strconv.AppendUint(append(b, `,"snssai":{"sst":`...), uint64(s.SST()), 10)
	if s.SD() != sbi.NoSD {
		b = append(b, `,"sd":"`...)
		for shift := 20; shift >= 0; shift -= 4 {
			b = append(b, hexDigits[s.SD()>>shift&0xf])
		}
		b = append(b, '"')
	}
	return append(b, '}')
}

// appendText writes printable ASCII only, so that text from the wire cannot
// drive the terminal that shows it. Bytes that are not UTF-8 become U+FFFD.
func appendText(b []byte, name, text string) []byte {
	if text == "" {
		return b
	}
	b = append(append(b, name...), '"')
	plain := 0
	for plain < len(text) && text[plain]-' ' <= '~'-' ' && text[plain] != '"' && text[plain] != '\\' {
		plain++
	}
	b = append(b, text[:plain]...)
	for _, r := range text[plain:] {
		switch {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case r >= ' ' && r <= '~':
			b = append(b, byte(r))
		case r > 0xffff:
			high, low := utf16.EncodeRune(r)
			b = fmt.Appendf(b, `\u%04x\u%04x`, high, low)
		default:
			b = fmt.Appendf(b, `\u%04x`, r)
		}
	}
	return append(b, '"')
}
