package main

import (
	"cmp"
	"errors"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

type row struct {
	Key   float64
	Place int
	Note  string `json:",omitempty"`
}

func rowKey(r *row) float64 { return r.Key }

func stream(rows []row, last error) iter.Seq2[row, error] {
	return func(yield func(row, error) bool) {
		for _, r := range rows {
			if !yield(r, nil) {
				return
			}
		}
		if last != nil {
			yield(row{}, last)
		}
	}
}

func TestSortMatchesAStableSortAndLeavesNoFile(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	random := rand.New(rand.NewPCG(1, 2))
	for _, n := range []int{0, 1, runLength, runLength + 1, 3*runLength + 7} {
		rows := make([]row, n)
		for i := range rows {
			rows[i] = row{Key: float64(random.IntN(500)), Place: i, Note: strings.Repeat("x", i%2)}
		}
		var got []row
		for r, err := range sortOnDisk(stream(rows, nil), rowKey) {
			if err != nil {
				t.Fatal(err)
			}
			got = append(got, r)
		}
		slices.SortStableFunc(rows, func(a, b row) int { return cmp.Compare(a.Key, b.Key) })
		if !slices.Equal(got, rows) {
			t.Errorf("%d rows came out in another order than a stable sort's", n)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("%s was left behind", left[0].Name())
	}
}

func TestAFailureGivesNoPartialOrder(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	broken := errors.New("broken")
	for want, in := range map[error]iter.Seq2[row, error]{
		broken:         stream(make([]row, 3), broken),
		os.ErrNotExist: stream(make([]row, runLength+1), nil),
	} {
		var got []error
		for _, err := range sortOnDisk(in, rowKey) {
			got = append(got, err)
		}
		if len(got) != 1 || !errors.Is(got[0], want) {
			t.Errorf("got %v, want only %v", got, want)
		}
	}
}
