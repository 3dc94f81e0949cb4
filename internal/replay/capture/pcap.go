package capture

import (
	"encoding/binary"
	"fmt"
	"time"
)

var be, le = binary.BigEndian, binary.LittleEndian

const pcapHeader = 24

// pcapVariant is what a magic number says of the records that follow.
type pcapVariant struct {
	unit   time.Duration // of the timestamp's fraction
	header int
}

var pcapVariants = map[uint32]pcapVariant{
	0xa1b2c3d4: {time.Microsecond, 16},
	0xa1b23c4d: {time.Nanosecond, 16},
	0xa1b2cd34: {time.Microsecond, 24}, // "modified": the interface and packet type follow
}

func isPcapMagic(b []byte) bool {
	return len(b) >= 4 && (b[0] == 0xa1 && pcapVariants[be.Uint32(b)].header > 0 || b[3] == 0xa1 && pcapVariants[le.Uint32(b)].header > 0)
}

// pcapFile is libpcap's classic format.
type pcapFile struct {
	stream
	order   binary.ByteOrder
	variant pcapVariant
	link    LinkType
}

func (f *pcapFile) header() error {
	b, err := f.take(pcapHeader)
	if err != nil {
		return err
	}
	f.order = le
	if b[0] == 0xa1 {
		f.order = be
	}
	if major := f.order.Uint16(b[4:]); major != 2 {
		return fmt.Errorf("it has version %d of pcap, not 2", major)
	}
	f.variant = pcapVariants[f.order.Uint32(b)]
	f.link = LinkType(f.order.Uint32(b[20:])) // the upper half tells of checksums
	return nil
}

func (f *pcapFile) next() (frame, error) {
	b, err := f.peek(16)
	// Files that were joined by cat, or unpacked into one pipe, each bring a header.
	for ; err == nil && isPcapMagic(b) && b[4]|b[5] == 2; b, err = f.peek(16) {
		if err := f.header(); err != nil {
			return frame{}, err
		}
	}
	if err != nil {
		return frame{}, err
	}
	at := time.Duration(f.order.Uint32(b))*time.Second + time.Duration(f.order.Uint32(b[4:]))*f.variant.unit
	captured, length := f.order.Uint32(b[8:]), f.order.Uint32(b[12:])
	if captured > length {
		return frame{}, fmt.Errorf("it claims to hold %d of %d bytes", captured, length)
	}
	record, err := f.take(int64(f.variant.header) + int64(captured))
	if err != nil {
		return frame{}, err
	}
	return frame{time: at, link: f.link, data: record[f.variant.header:]}, nil
}

func (*pcapFile) dropped() uint64 { return 0 }
