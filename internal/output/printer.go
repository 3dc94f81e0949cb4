package output

import (
	"context"
	"io"

	"github.com/idlewheel/idlewheel/internal/event"
)

// pipeBuf is the most that a pipe takes in one piece.
const pipeBuf = 4096

// printer writes events as lines.
type printer struct {
	w   io.Writer
	buf []byte
	// unwritten is the end of buf that a failed write left, and count the events in buf.
	unwritten []byte
	count     int
}

func (*printer) Name() string { return PrinterName }

func (*printer) Close() {}

// Deliver writes no more than pipeBuf, so that neither a kill nor a log line on
// the same pipe can split an event. After a write that stopped halfway, as on a
// full disk, it goes on from that byte.
func (p *printer) Deliver(_ context.Context, entries []event.Entry) (int, error) {
	if len(p.unwritten) == 0 {
		p.fill(entries)
	}
	n, err := p.w.Write(p.unwritten)
	p.unwritten = p.unwritten[n:]
	if err != nil {
		return 0, err
	}
	return p.count, nil
}

func (p *printer) fill(entries []event.Entry) {
	p.buf, p.count = p.buf[:0], 0
	for _, e := range entries {
		longer := append(e.AppendJSON(p.buf), '\n')
		if len(longer) > pipeBuf && p.count > 0 {
			p.buf = longer[:len(p.buf)]
			break
		}
		p.buf = longer
		p.count++
	}
	p.unwritten = p.buf
}
