package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/replay/capture"
	"github.com/idlewheel/idlewheel/internal/text"
)

// captures are the files that `idlewheel replay` was given.
type captures struct {
	sources []capture.Source
	size    int64 // of them all, or zero if that is not known
	piped   bool
}

// findCaptures checks every path before a long replay begins. A file that is
// named twice, as two shell patterns may do, is read once.
func findCaptures(ctx context.Context, paths []string) (files captures, _ error) {
	var seen []fs.FileInfo
	for _, path := range paths {
		source, info, err := findCapture(ctx, path)
		if err != nil {
			return captures{}, err
		}
		if !slices.ContainsFunc(seen, func(other fs.FileInfo) bool { return os.SameFile(info, other) }) {
			seen, files.sources = append(seen, info), append(files.sources, source)
			files.size += info.Size()
			files.piped = files.piped || !info.Mode().IsRegular()
		}
	}
	if files.piped {
		files.size = 0
	}
	return files, nil
}

func findCapture(ctx context.Context, path string) (capture.Source, fs.FileInfo, error) {
	source := capture.Source{Name: text.Safe(path)}
	open, stat := func() (*os.File, error) { return os.Open(path) }, func() (fs.FileInfo, error) { return os.Stat(path) }
	if path == "-" {
		if isTerminal(os.Stdin) {
			return source, nil, usageError{errors.New("standard input is a terminal: pipe a capture in, or name a file")}
		}
		source.Name, open, stat = "standard input", func() (*os.File, error) { return os.Stdin, nil }, os.Stdin.Stat
	}
	info, err := stat()
	switch {
	case err != nil:
		return source, nil, fmt.Errorf("open %s: %w", source.Name, errors.Unwrap(err))
	case info.IsDir():
		return source, nil, fmt.Errorf("%s: it is a folder: name the captures in it", source.Name)
	}
	source.Once = path == "-" || !info.Mode().IsRegular()
	source.Open = func() (io.ReadCloser, error) {
		file, err := open()
		if err != nil || info.Mode().IsRegular() {
			return file, err
		}
		return endingWith(ctx, file), nil
	}
	return source, info, nil
}

// title names the files on the page.
func (c captures) title() string {
	name := filepath.Base(c.sources[0].Name)
	if len(c.sources) > 1 {
		return fmt.Sprintf("%s and %d more", name, len(c.sources)-1)
	}
	return name
}

// endingWith cuts a pipe short soon after ctx ends. Ctrl-C is how a live capture
// is stopped, so its writer gets time to finish, and the result is still given.
func endingWith(ctx context.Context, pipe io.ReadCloser) io.ReadCloser {
	r, w := io.Pipe()
	go func() {
		defer pipe.Close()
		_, err := io.Copy(w, pipe)
		w.CloseWithError(err)
	}()
	context.AfterFunc(ctx, func() {
		time.Sleep(time.Second)
		w.CloseWithError(io.ErrUnexpectedEOF)
	})
	return r
}
