package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"math/bits"
	"time"
)

const (
	magicPcapng    = "\n\r\r\n"
	byteOrderMagic = 0x1a2b3c4d
)

// Block types.
const (
	blockInterface  = 1
	blockOldPacket  = 2
	blockSimple     = 3
	blockStatistics = 5
	blockPacket     = 6
)

// Option codes. Each block type has its own.
const (
	interfaceResolution = 9
	interfaceOffset     = 14
	packetDropCount     = 4
	statisticsIfDrop    = 5
	statisticsOSDrop    = 7
)

var errShortBlock = errors.New("its block is too short for what it holds")

// pcapngFile is the format that Wireshark and dumpcap write.
type pcapngFile struct {
	stream
	order      binary.ByteOrder
	interfaces []pcapngInterface // of the current section
	earlier    uint64            // the drops of earlier sections
}

type pcapngInterface struct {
	link      LinkType
	perSecond uint64 // units of a timestamp
	offset    int64  // seconds
	// The same drops may be told both beside the packets and in the statistics.
	besidePackets, inStatistics uint64
}

func (f *pcapngFile) dropped() uint64 {
	n := f.earlier
	for _, i := range f.interfaces {
		n += max(i.besidePackets, i.inStatistics)
	}
	return n
}

// block returns the next block's type and body. It starts a new section itself.
func (f *pcapngFile) block() (kind uint32, body []byte, err error) {
	b, err := f.peek(12)
	if err != nil {
		return 0, nil, err
	}
	if string(b[:4]) == magicPcapng {
		switch uint32(byteOrderMagic) {
		case le.Uint32(b[8:]):
			f.order = le
		case be.Uint32(b[8:]):
			f.order = be
		default:
			return 0, nil, errors.New("its section has no byte order")
		}
		f.earlier, f.interfaces = f.dropped(), nil
	}
	kind, size := f.order.Uint32(b), f.order.Uint32(b[4:])
	if size < 12 {
		return 0, nil, errShortBlock
	}
	b, err = f.take(int64(size))
	if err != nil {
		return 0, nil, err
	}
	return kind, b[8 : size-4], nil
}

func (f *pcapngFile) next() (frame, error) {
	for {
		kind, body, err := f.block()
		switch kind {
		case blockPacket, blockOldPacket:
			return f.packet(kind, body)
		case blockSimple:
			err = errNoTime
		case blockInterface:
			err = f.addInterface(body)
		case blockStatistics:
			err = f.statistics(body)
		}
		if err != nil {
			return frame{}, err
		}
	}
}

// options yields the code and value of each whole option in b.
func (f *pcapngFile) options(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			code, end := f.order.Uint16(b), 4+int(f.order.Uint16(b[2:]))
			if code == 0 || end > len(b) || !yield(code, b[4:end]) {
				return
			}
			b = afterPadded(b, end)
		}
	}
}

func afterPadded(b []byte, n int) []byte { return b[min((n+3)&^3, len(b)):] }

func (f *pcapngFile) addInterface(body []byte) error {
	if len(body) < 8 {
		return errShortBlock
	}
	i := pcapngInterface{link: LinkType(f.order.Uint16(body)), perSecond: 1e6}
	for code, value := range f.options(body[8:]) {
		switch {
		case code == interfaceOffset && len(value) == 8:
			i.offset = int64(f.order.Uint64(value))
		case code != interfaceResolution || len(value) != 1:
		case value[0] <= 19:
			i.perSecond = uint64(math.Pow10(int(value[0])))
		case value[0]>>6 == 2:
			i.perSecond = 1 << (value[0] & 63)
		default:
			return errNoTime
		}
	}
	f.interfaces = append(f.interfaces, i)
	return nil
}

func (f *pcapngFile) packet(kind uint32, body []byte) (frame, error) {
	const header = 20
	if len(body) < header || int64(f.order.Uint32(body[12:])) > int64(len(body)-header) {
		return frame{}, errShortBlock
	}
	id, end := f.order.Uint32(body), header+int(f.order.Uint32(body[12:]))
	if kind == blockOldPacket {
		id = uint32(f.order.Uint16(body))
	}
	if int64(id) >= int64(len(f.interfaces)) {
		return frame{}, fmt.Errorf("it names interface %d of %d", id, len(f.interfaces))
	}
	i := &f.interfaces[id]
	for code, value := range f.options(afterPadded(body, end)) {
		if code == packetDropCount {
			i.besidePackets += f.count(value)
		}
	}
	units := uint64(f.order.Uint32(body[4:]))<<32 | uint64(f.order.Uint32(body[8:]))
	high, low := bits.Mul64(units%i.perSecond, uint64(time.Second))
	fraction, _ := bits.Div64(high, low, i.perSecond)
	at, err := unixTime(int64(units/i.perSecond)+i.offset, time.Duration(fraction))
	return frame{time: at, link: i.link, data: body[header:end]}, err
}

// statistics takes an interface's totals, which count from the capture's start.
func (f *pcapngFile) statistics(body []byte) error {
	if len(body) < 12 {
		return errShortBlock
	}
	var drops uint64
	for code, value := range f.options(body[12:]) {
		if code == statisticsIfDrop || code == statisticsOSDrop {
			drops += f.count(value)
		}
	}
	if id := f.order.Uint32(body); int64(id) < int64(len(f.interfaces)) {
		f.interfaces[id].inStatistics = max(f.interfaces[id].inStatistics, drops)
	}
	return nil
}

// count reads a counter. One with all its bits set is not known.
func (f *pcapngFile) count(value []byte) uint64 {
	if len(value) != 8 || f.order.Uint64(value) == math.MaxUint64 {
		return 0
	}
	return f.order.Uint64(value)
}
