package replay

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	progressDelay    = 500 * time.Millisecond // a short file shows no bar
	progressInterval = 100 * time.Millisecond
	progressWidth    = 30
	clearLine        = "\r\x1b[K"
)

// Progress is a reader that draws a bar on a terminal while a long file is read.
type Progress struct {
	file       io.Reader
	terminal   io.Writer
	read, size int64
	due        time.Time
	drawn      bool
}

// NewProgress watches the reading of file. A size of zero means unknown.
func NewProgress(file io.Reader, size int64, terminal io.Writer) *Progress {
	return &Progress{file: file, terminal: terminal, size: size, due: time.Now().Add(progressDelay)}
}

func (p *Progress) Read(b []byte) (int, error) {
	n, err := p.file.Read(b)
	p.read += int64(n)
	if now := time.Now(); !now.Before(p.due) {
		p.due, p.drawn = now.Add(progressInterval), true
		bar := ""
		if p.size > 0 {
			done := min(p.read, p.size) // a file may still be growing
			bar = fmt.Sprintf("[%-*s] %3d%%  ", progressWidth, strings.Repeat("=", int(done*progressWidth/p.size)), done*100/p.size)
		}
		fmt.Fprintf(p.terminal, "%s%s%s MB read", clearLine, bar, text.Count(p.read/1e6))
	}
	return n, err
}

// Clear takes the bar off the terminal.
func (p *Progress) Clear() {
	if p.drawn {
		fmt.Fprint(p.terminal, clearLine)
	}
}
