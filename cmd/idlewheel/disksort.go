package main

import (
	"bufio"
	"cmp"
	"container/heap"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
)

// runLength is how many values are sorted in memory at a time. Each full run
// then costs only a read buffer of a few KiB.
const runLength = 16384

// sortOnDisk yields in's values by rising key, and equal ones in their order.
// They need not fit in memory, but must survive encoding/json. An error, in's or
// its own, ends the sequence.
func sortOnDisk[T any](in iter.Seq2[T, error], key func(*T) float64) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		s := &sorter[T]{key: key}
		defer s.close()
		if err := s.sort(in, func(v T) bool { return yield(v, nil) }); err != nil {
			var none T
			yield(none, err)
		}
	}
}

type sorter[T any] struct {
	key   func(*T) float64
	spill *os.File // has no name, so nothing is left behind however the process ends
	end   int64
	runs  []*sortedRun[T] // a heap, once merging has begun
}

// A sortedRun is a sorted part of the spill file.
type sortedRun[T any] struct {
	order int
	rest  *json.Decoder
	head  T
}

func (s *sorter[T]) sort(in iter.Seq2[T, error], yield func(T) bool) error {
	var held []T
	for v, err := range in {
		if err != nil {
			return err
		}
		if len(held) == runLength {
			if err := s.writeRun(held); err != nil {
				return spillError(err)
			}
			held = held[:0]
		}
		held = append(held, v)
	}
	if s.spill == nil {
		for _, v := range s.sorted(held) {
			if !yield(*v) {
				break
			}
		}
		return nil
	}
	if err := s.writeRun(held); err != nil {
		return spillError(err)
	}
	return s.merge(yield)
}

func spillError(err error) error {
	return fmt.Errorf("sort through a temporary file (TMPDIR chooses its folder): %w", err)
}

func (s *sorter[T]) sorted(values []T) []*T {
	order := make([]*T, len(values))
	for i := range values {
		order[i] = &values[i]
	}
	slices.SortStableFunc(order, func(a, b *T) int { return cmp.Compare(s.key(a), s.key(b)) })
	return order
}

func (s *sorter[T]) writeRun(values []T) (err error) {
	if s.spill == nil {
		s.spill, err = os.CreateTemp("", "idlewheel-sort-")
		if err != nil {
			return err
		}
		if err := os.Remove(s.spill.Name()); err != nil {
			return err
		}
	}
	out := bufio.NewWriter(s.spill)
	enc := json.NewEncoder(out)
	for _, v := range s.sorted(values) {
		if err := enc.Encode(v); err != nil {
			return err
		}
	}
	if err := out.Flush(); err != nil {
		return err
	}
	start := s.end
	s.end, err = s.spill.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	r := &sortedRun[T]{order: len(s.runs), rest: json.NewDecoder(bufio.NewReader(io.NewSectionReader(s.spill, start, s.end-start)))}
	s.runs = append(s.runs, r)
	return r.rest.Decode(&r.head)
}

func (s *sorter[T]) merge(yield func(T) bool) error {
	heap.Init(s)
	for len(s.runs) > 0 && yield(s.runs[0].head) {
		var next T
		switch err := s.runs[0].rest.Decode(&next); err {
		case nil:
			s.runs[0].head = next
			heap.Fix(s, 0)
		case io.EOF:
			heap.Pop(s)
		default:
			return spillError(err)
		}
	}
	return nil
}

func (s *sorter[T]) close() {
	if s.spill != nil {
		s.spill.Close()
	}
}

func (s *sorter[T]) Len() int      { return len(s.runs) }
func (s *sorter[T]) Swap(i, j int) { s.runs[i], s.runs[j] = s.runs[j], s.runs[i] }
func (s *sorter[T]) Push(r any)    { s.runs = append(s.runs, r.(*sortedRun[T])) }

func (s *sorter[T]) Less(i, j int) bool {
	a, b := s.runs[i], s.runs[j]
	return cmp.Or(cmp.Compare(s.key(&a.head), s.key(&b.head)), cmp.Compare(a.order, b.order)) < 0
}

func (s *sorter[T]) Pop() any {
	last := s.runs[len(s.runs)-1]
	s.runs = s.runs[:len(s.runs)-1]
	return last
}
