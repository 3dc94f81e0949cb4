package capture

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"
)

// Source is one capture file.
type Source struct {
	// Name is what errors and the Summary call it. A lone Source needs none.
	Name string
	Open func() (io.ReadCloser, error)
	// Once is set for a pipe, which cannot be opened a second time.
	Once bool
}

// Stream returns a Source with no name that reads r.
func Stream(r io.Reader) Source {
	return Source{Open: func() (io.ReadCloser, error) { return io.NopCloser(r), nil }, Once: true}
}

// file is a Source that is being read, or waits for its turn.
type file struct {
	Source
	closer io.Closer // nil unless it is open
	format format
	head   frame // the next of its frames
	frames int   // how many it has given, with head
}

func (f *file) blame(err error) error {
	if f.Name == "" {
		return err
	}
	return fmt.Errorf("%s: %w", f.Name, err)
}

func (f *file) open() error {
	in, err := f.Open()
	if err != nil {
		return err
	}
	f.closer, f.frames = in, 0
	f.format, err = openFormat(in)
	if err != nil {
		f.close()
		return f.blame(err)
	}
	return nil
}

func (f *file) close() {
	if f.closer != nil {
		_ = f.closer.Close() // it was only read
		f.closer, f.format, f.head.data = nil, nil, nil
	}
}

// set merges the frames of several files by their times. The files of a rotated
// set follow one another, so only one of them is open at a time, however many
// there are. Those of different interfaces overlap, and are read side by side.
type set struct {
	waiting []*file // by the time of their first frames
	reading []*file
	given   *file // its head has been handed out
	summary *Summary
	joins   []join
}

// join is where one file ends and the next begins.
type join struct {
	from, to      time.Duration
	before, after string
}

func openSet(sources []Source, summary *Summary) (*set, error) {
	s := &set{summary: summary}
	for _, source := range sources {
		f := &file{Source: source}
		err := f.open()
		// A recorder that is stopped just after a rotation leaves such a file.
		if len(sources) > 1 && (errors.Is(err, errEmpty) || errors.Is(err, errHeaderCut)) {
			summary.Empty = append(summary.Empty, f.Name)
			continue
		}
		if err == nil {
			err = s.enter(f, len(sources) > 1)
		}
		if err != nil {
			s.close()
			return nil, err
		}
	}
	if len(summary.Empty) == len(sources) {
		return nil, errors.New("every file is empty: check that the capture was written")
	}
	slices.SortFunc(s.waiting, func(a, b *file) int {
		return cmp.Or(cmp.Compare(a.head.time, b.head.time), len(a.Name)-len(b.Name), cmp.Compare(a.Name, b.Name))
	})
	return s, nil
}

// enter learns when an open file begins, and has it wait until then.
func (s *set) enter(f *file, several bool) error {
	more, err := s.step(f)
	if more {
		s.waiting = append(s.waiting, f)
		if several && !f.Once {
			f.close()
		}
	}
	return err
}

// step reads a file's next frame, or else closes the file.
func (s *set) step(f *file) (more bool, err error) {
	head, err := f.format.next()
	if err == nil {
		f.head = head
		f.frames++
		return true, nil
	}
	s.summary.Dropped += f.format.dropped()
	f.close()
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		s.summary.CutShort = append(s.summary.CutShort, Cut{f.Name, f.frames})
	case !errors.Is(err, io.EOF):
		return false, f.blame(fmt.Errorf("frame %d is damaged (%w): `editcap FILE NEW` keeps the frames before it", f.frames+1, err))
	}
	return false, nil
}

// next returns io.EOF after the last frame of all files.
func (s *set) next() (frame, error) {
	if err := s.moveOn(); err != nil {
		return frame{}, err
	}
	for len(s.waiting) > 0 && (len(s.reading) == 0 || s.waiting[0].head.time < s.earliest().head.time) {
		if err := s.begin(); err != nil {
			return frame{}, err
		}
	}
	if len(s.reading) == 0 {
		return frame{}, io.EOF
	}
	s.given = s.earliest()
	return s.given.head, nil
}

func (s *set) earliest() *file {
	return slices.MinFunc(s.reading, func(a, b *file) int { return cmp.Compare(a.head.time, b.head.time) })
}

// moveOn replaces the frame that was handed out last.
func (s *set) moveOn() error {
	f := s.given
	if f == nil {
		return nil
	}
	more, err := s.step(f)
	if !more {
		s.reading = slices.DeleteFunc(s.reading, func(other *file) bool { return other == f })
		if len(s.reading) == 0 && len(s.waiting) > 0 {
			s.joins = append(s.joins, join{f.head.time, s.waiting[0].head.time, f.Name, s.waiting[0].Name})
		}
	}
	s.given = nil
	return err
}

// begin starts to read the first of the waiting files.
func (s *set) begin() error {
	f := s.waiting[0]
	s.waiting = s.waiting[1:]
	if f.closer == nil {
		if err := f.open(); err != nil {
			return err
		}
		more, err := s.step(f)
		if !more {
			return err
		}
	}
	s.reading = append(s.reading, f)
	return nil
}

func (s *set) close() {
	for _, f := range slices.Concat(s.waiting, s.reading) {
		f.close()
	}
}
