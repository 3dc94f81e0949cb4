package text

import (
	"bufio"
	"io"
	"unicode/utf8"
)

// lookahead is how many rows a Table holds back to choose its columns' widths.
const lookahead = 1000

// Table prints any number of rows in aligned columns, in constant memory. A
// column only ever widens. Each cell is made Safe, and an empty one shows "-".
type Table struct {
	out    *bufio.Writer
	widths []int
	held   [][]string
}

// NewTable returns a table that writes to w, with these headings if any.
func NewTable(w io.Writer, headings ...string) *Table {
	t := &Table{out: bufio.NewWriter(w)}
	if len(headings) > 0 {
		t.Row(headings...)
	}
	return t
}

// Row adds a row. A failure to write shows at the next Flush.
func (t *Table) Row(cells ...string) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = Safe(cell)
		if cell == "" {
			row[i] = "-"
		}
		if i == len(t.widths) {
			t.widths = append(t.widths, 0)
		}
		t.widths[i] = max(t.widths[i], utf8.RuneCountInString(row[i]))
	}
	t.held = append(t.held, row)
	if len(t.held) == lookahead {
		t.release()
	}
}

// Flush writes the rows so far. More may follow.
func (t *Table) Flush() error {
	t.release()
	return t.out.Flush()
}

// release ignores write errors, since a bufio.Writer keeps the first for Flush.
func (t *Table) release() {
	for _, row := range t.held {
		line := t.out.AvailableBuffer()
		for i, cell := range row {
			line = append(line, cell...)
			if i == len(row)-1 {
				break
			}
			for range t.widths[i] - utf8.RuneCountInString(cell) + 2 {
				line = append(line, ' ')
			}
		}
		_, _ = t.out.Write(append(line, '\n'))
	}
	t.held = t.held[:0]
}
