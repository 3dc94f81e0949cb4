package capture

import (
	"bufio"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/zstd"
)

const (
	readBuffer = 256 << 10
	// maxRecord is far above any real frame, so a longer one is damage.
	maxRecord = 16 << 20
	// maxZstdWindow is what the zstd command allows unless it is told otherwise.
	maxZstdWindow = 128 << 20
)

var (
	errEmpty     = errors.New("it is empty: check that the capture was written")
	errHeaderCut = errors.New("it ends within its header: copy or record it again")
	errNoTime    = errors.New("it has no usable timestamp")
)

// frame is one record of a capture file. Its data lasts until the next is read.
type frame struct {
	time time.Duration // since the Unix epoch
	link LinkType
	data []byte
}

// format reads the frames of one kind of file. The two formats are read here
// because gopacket's readers know neither the modified pcap nor most of the
// ways in which pcapng records a drop.
type format interface {
	// next returns io.EOF after the last frame, and io.ErrUnexpectedEOF if the
	// file ends within one.
	next() (frame, error)
	// dropped returns how many packets the file has so far said that it lacks.
	dropped() uint64
}

// openFormat reads the header of a pcap or pcapng stream, compressed or not.
func openFormat(r io.Reader) (format, error) {
	in, err := decompress(bufio.NewReaderSize(r, readBuffer))
	if err != nil {
		return nil, err
	}
	magic, err := in.Peek(4)
	switch {
	case len(magic) == 0 && errors.Is(err, io.EOF):
		return nil, errEmpty
	case err != nil && !errors.Is(err, io.EOF):
		return nil, headerError(err)
	case string(magic) == magicPcapng:
		f := &pcapngFile{stream: stream{in: in}}
		_, _, err := f.block()
		return f, headerError(err)
	case isPcapMagic(magic):
		f := &pcapFile{stream: stream{in: in}}
		return f, headerError(f.header())
	}
	return nil, errors.New("it is not a pcap or pcapng file: record one with `tcpdump -w`, or convert it with `editcap`")
}

func decompress(in *bufio.Reader) (*bufio.Reader, error) {
	start, err := in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, headerError(err)
	}
	var plain io.Reader
	switch magic := string(start); {
	case strings.HasPrefix(magic, "\x1f\x8b"):
		plain, err = gzip.NewReader(in)
	case strings.HasPrefix(magic, "BZh"):
		plain, err = bzip2.NewReader(in), nil
	case magic == "\x28\xb5\x2f\xfd", magic == "\x50\x2a\x4d\x18": // pzstd starts with a frame to skip
		// With no concurrency the decoder starts no goroutine, and needs no Close.
		plain, err = zstd.NewReader(in, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxZstdWindow))
	case magic == "\x04\x22\x4d\x18":
		return nil, compressedWith("lz4", "lz4 -dc")
	case magic == "\xfd7zX":
		return nil, compressedWith("xz", "xz -dc")
	default:
		return in, nil
	}
	return bufio.NewReaderSize(plain, readBuffer), headerError(err)
}

func compressedWith(what, command string) error {
	return fmt.Errorf("it is compressed with %s: use `%s FILE | idlewheel replay -`", what, command)
}

func isEnd(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func headerError(err error) error {
	switch {
	case err == nil:
		return nil
	case isEnd(err):
		return errHeaderCut
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		return compressedWith("a zstd window above 128 MiB", "zstd --long=31 -dc")
	}
	return fmt.Errorf("read its header: %w", err)
}

// stream gives the bytes of a file, a record at a time.
type stream struct {
	in    *bufio.Reader
	large []byte // for a record that the reader's buffer cannot hold
}

// peek returns the start of the next record, or io.EOF if there is none.
func (s *stream) peek(n int) ([]byte, error) {
	b, err := s.in.Peek(n)
	if len(b) > 0 && errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return b, err
}

// take returns a record of n bytes, which last until the next call.
func (s *stream) take(n int64) ([]byte, error) {
	switch {
	case n > maxRecord:
		return nil, fmt.Errorf("it claims a length of %d bytes", n)
	case n > readBuffer:
		s.large = slices.Grow(s.large[:0], int(n))[:n]
		_, err := io.ReadFull(s.in, s.large)
		return s.large, err
	}
	b, err := s.peek(int(n))
	if err != nil {
		return nil, err
	}
	_, err = s.in.Discard(len(b))
	return b, err
}

// unixTime keeps to the years that pcap can express, so no difference overflows.
func unixTime(seconds int64, fraction time.Duration) (time.Duration, error) {
	if seconds < 0 || seconds > math.MaxUint32 {
		return 0, errNoTime
	}
	return time.Duration(seconds)*time.Second + fraction, nil
}
