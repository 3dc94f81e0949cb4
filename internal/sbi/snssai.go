// Package sbi holds the common data types of 3GPP's service-based interfaces
// (TS 29.571), in the spelling that the API and the events use.
package sbi

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// NoSD is the slice differentiator of an S-NSSAI that has none (TS 23.003 28.4.2).
const NoSD = 0xffffff

// SNSSAI names a network slice. The zero value names none.
type SNSSAI struct {
	wire  uint32 // SST, then SD, as on N4
	valid bool
}

// NewSNSSAI returns the slice with this type and 24-bit differentiator.
func NewSNSSAI(sst uint8, sd uint32) SNSSAI {
	return SNSSAI{wire: uint32(sst)<<24 | sd&NoSD, valid: true}
}

// ParseSNSSAI reads "1" or "1-00000a".
func ParseSNSSAI(text string) (SNSSAI, error) {
	sstText, sdText, hasSD := strings.Cut(text, "-")
	sst, err := strconv.ParseUint(sstText, 10, 8)
	if err != nil {
		return SNSSAI{}, fmt.Errorf("%q is not an S-NSSAI: write an SST from 0 to 255, as in 1 or 1-00000a", text)
	}
	sd := uint32(NoSD)
	if hasSD {
		sd, err = ParseSD(sdText)
		if err != nil {
			return SNSSAI{}, err
		}
	}
	return NewSNSSAI(uint8(sst), sd), nil
}

// ParseSD reads a slice differentiator: six hex digits of either case.
func ParseSD(text string) (uint32, error) {
	sd, err := strconv.ParseUint(text, 16, 24)
	if err != nil || len(text) != 6 {
		return 0, fmt.Errorf("%q is not an SD: write six hex digits, as in 00000a", text)
	}
	return uint32(sd), nil
}

// IsZero reports whether s names no slice.
func (s SNSSAI) IsZero() bool { return !s.valid }

// SST returns the slice or service type.
func (s SNSSAI) SST() uint8 { return uint8(s.wire >> 24) }

// SD returns the slice differentiator, or NoSD.
func (s SNSSAI) SD() uint32 { return s.wire & NoSD }

// SwapSD reverses the bytes of the SD, which is how Open5GS writes it on N4.
func (s SNSSAI) SwapSD() SNSSAI {
	sd := s.SD()
	s.wire = s.wire&^NoSD | sd>>16 | sd&0xff00 | sd&0xff<<16
	return s
}

// String returns the form that ParseSNSSAI reads, and "" for the zero value.
func (s SNSSAI) String() string {
	switch {
	case s.IsZero():
		return ""
	case s.SD() == NoSD:
		return strconv.Itoa(int(s.SST()))
	}
	return fmt.Sprintf("%d-%06x", s.SST(), s.SD())
}

// MarshalJSON writes TS 29.571's Snssai object, and null for the zero value.
func (s SNSSAI) MarshalJSON() ([]byte, error) {
	switch {
	case s.IsZero():
		return []byte("null"), nil
	case s.SD() == NoSD:
		return fmt.Appendf(nil, `{"sst":%d}`, s.SST()), nil
	}
	return fmt.Appendf(nil, `{"sst":%d,"sd":"%06x"}`, s.SST(), s.SD()), nil
}

// UnmarshalJSON reads TS 29.571's Snssai object.
func (s *SNSSAI) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	var v struct {
		SST *uint8  `json:"sst"`
		SD  *string `json:"sd"`
	}
	if err := json.Unmarshal(data, &v); err != nil || v.SST == nil {
		return fmt.Errorf(`an S-NSSAI needs an sst from 0 to 255, as in {"sst":1,"sd":"00000a"}`)
	}
	sd := uint32(NoSD)
	if v.SD != nil {
		var err error
		sd, err = ParseSD(*v.SD)
		if err != nil {
			return err
		}
	}
	*s = NewSNSSAI(*v.SST, sd)
	return nil
}
