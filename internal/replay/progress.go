package replay

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/text"
)

const (
	progressDelay    = 500 * time.Millisecond // a short file shows no bar
	progressInterval = 100 * time.Millisecond
	progressWidth    = 30
	clearLine        = "\r\x1b[K"
)

// Progress draws a bar on a terminal while long files are read.
type Progress struct {
	terminal   io.Writer
	read, size int64
	due        time.Time
	drawn      bool
}

// NewProgress takes the size of all files together. Zero means unknown.
func NewProgress(size int64, terminal io.Writer) *Progress {
	return &Progress{terminal: terminal, size: size, due: time.Now().Add(progressDelay)}
}

// Watch returns the same file, whose reading now moves the bar.
func (p *Progress) Watch(source capture.Source) capture.Source {
	file, open := &watchedFile{progress: p}, source.Open
	source.Open = func() (_ io.ReadCloser, err error) {
		p.read, file.read = p.read-file.read, 0 // it starts over
		file.ReadCloser, err = open()
		return file, err
	}
	return source
}

type watchedFile struct {
	io.ReadCloser
	progress *Progress
	read     int64
}

func (f *watchedFile) Read(b []byte) (int, error) {
	n, err := f.ReadCloser.Read(b)
	f.read += int64(n)
	f.progress.add(int64(n))
	return n, err
}

func (p *Progress) add(n int64) {
	p.read += n
	if now := time.Now(); !now.Before(p.due) {
		p.due, p.drawn = now.Add(progressInterval), true
		bar := ""
		if p.size > 0 {
			done := min(p.read, p.size) // a file may still be growing
			bar = fmt.Sprintf("[%-*s] %3d%%  ", progressWidth, strings.Repeat("=", int(done*progressWidth/p.size)), done*100/p.size)
		}
		fmt.Fprintf(p.terminal, "%s%s%s MB read", clearLine, bar, text.Count(p.read/1e6))
	}
}

// Clear takes the bar off the terminal.
func (p *Progress) Clear() {
	if p.drawn {
		fmt.Fprint(p.terminal, clearLine)
	}
}
