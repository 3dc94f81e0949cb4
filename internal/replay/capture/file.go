package capture

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

const (
	magicGzip   = "\x1f\x8b"
	magicPcapng = "\n\r\r\n"
	readBuffer  = 256 << 10
)

// pcapMagics are for microseconds and nanoseconds, in both byte orders.
var pcapMagics = []string{"\xa1\xb2\xc3\xd4", "\xd4\xc3\xb2\xa1", "\xa1\xb2\x3c\x4d", "\x4d\x3c\xb2\xa1"}

// compressors are the ones that captures are met in, besides gzip.
var compressors = []struct{ magic, tool string }{
	{"\x28\xb5\x2f\xfd", "zstd"}, {"\x04\x22\x4d\x18", "lz4"}, {"\xfd7zX", "xz"}, {"BZh", "bzip2"},
}

// frame is one record of a capture file. Its data lasts until the next is read.
type frame struct {
	time time.Time
	link layers.LinkType
	data []byte
}

// file reads the frames of a pcap or pcapng stream, gzipped or not.
type file struct {
	source  *watchedReader
	records gopacket.ZeroCopyPacketDataSource
	link    layers.LinkType // of a pcap file; pcapng names one for each frame
}

// watchedReader ends with io.EOF whatever the cause, and remembers the cause:
// pcapgo swallows some errors, and hides others in text.
type watchedReader struct {
	io.Reader
	err error
}

func (w *watchedReader) Read(p []byte) (n int, err error) {
	if w.err == nil {
		n, w.err = w.Reader.Read(p)
	}
	if w.err != nil {
		err = io.EOF
	}
	return n, err
}

// cause returns what lies behind an error from a reader of w.
func (w *watchedReader) cause(err error) error {
	if isEnd(err) && w.err != nil && !errors.Is(w.err, io.EOF) {
		return w.err
	}
	return err
}

func isEnd(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func openFile(r io.Reader) (*file, error) {
	plain, err := gunzip(bufio.NewReaderSize(r, readBuffer))
	if err != nil {
		return nil, headerError(err)
	}
	f := &file{source: &watchedReader{Reader: plain}}
	in := bufio.NewReaderSize(f.source, readBuffer)
	magic, err := in.Peek(4)
	switch err = f.source.cause(err); {
	case len(magic) == 0 && errors.Is(err, io.EOF):
		return nil, errors.New("it is empty: check that the capture was written")
	case err != nil && !errors.Is(err, io.EOF):
		return nil, headerError(err)
	case string(magic) == magicPcapng:
		if f.records, err = pcapgo.NewNgReader(in, pcapgo.NgReaderOptions{WantMixedLinkType: true}); err != nil {
			return nil, headerError(f.source.cause(err))
		}
		return f, nil
	case slices.Contains(pcapMagics, string(magic)):
		records, err := pcapgo.NewReader(in)
		if err != nil {
			return nil, headerError(f.source.cause(err))
		}
		f.records, f.link = records, records.LinkType()
		return f, nil
	}
	for _, c := range compressors {
		if strings.HasPrefix(string(magic), c.magic) {
			return nil, fmt.Errorf("it is compressed with %s: use `%[1]s -dc FILE | idlewheel replay -`", c.tool)
		}
	}
	return nil, errors.New("it is not a pcap or pcapng file: record one with `tcpdump -w`, or convert it with `editcap`")
}

func gunzip(in *bufio.Reader) (io.Reader, error) {
	switch magic, err := in.Peek(len(magicGzip)); {
	case string(magic) == magicGzip:
		return gzip.NewReader(in)
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	}
	return in, nil
}

func headerError(err error) error {
	if isEnd(err) {
		return errors.New("it ends within its header: copy or record it again")
	}
	return fmt.Errorf("read its header: %w", err)
}

// next returns io.EOF after the last frame, and io.ErrUnexpectedEOF if the file
// ends within one.
func (f *file) next() (frame, error) {
	data, info, err := f.records.ZeroCopyReadPacketData()
	switch {
	case errors.Is(err, io.EOF) && info.CaptureLength > 0:
		return frame{}, f.source.cause(io.ErrUnexpectedEOF)
	case err != nil:
		return frame{}, f.source.cause(err)
	case info.Timestamp.Unix() < 0 || info.Timestamp.Unix() > math.MaxUint32:
		return frame{}, errors.New("it has no usable timestamp")
	}
	link := f.link
	if len(info.AncillaryData) > 0 {
		link, _ = info.AncillaryData[0].(layers.LinkType)
	}
	return frame{time: info.Timestamp, link: link, data: data}, nil
}
