package config

import (
	"fmt"
	"strings"

	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"
)

// Bounds on the shape of a file. The YAML parser's memory grows with the square
// of the depth, and with the keys' length for each value below them. Its time
// grows with the square of the keys that stand side by side.
const (
	maxDepth   = 16
	maxKeys    = 4096 // side by side
	maxKeySize = 128
	maxTokens  = 400_000
	maxRun     = 32 // of values, anchors and documents with no sign between them
	// maxRepeat bounds the tabs in a line, the < signs in a line, and the empty
	// lines in a row. The lexer's time grows with the square of each.
	maxRepeat = 256
)

// A level is a list or a set of keys that has been opened and not closed.
type level struct {
	column int // where its entries begin; zero in brackets
	list   bool
	keys   int
}

// shape follows the nesting of tokens, which need not be valid YAML.
type shape struct {
	open     []level
	brackets int
	run      int
}

// tokenize looks at ever longer beginnings of the source, so that a refusal
// costs little more than the text before the fault.
func tokenize(source string) (token.Tokens, *Error) {
	if fault := checkText(source); fault != nil {
		return nil, fault
	}
	for size := 4 << 10; ; size *= 2 {
		tokens := lexer.Tokenize(source[:min(size, len(source))])
		if fault := checkShape(tokens); fault != nil || size >= len(source) {
			return tokens, fault
		}
	}
}

// checkText refuses a source that would be costly to tokenize.
func checkText(source string) *Error {
	number, empty := 0, 0
	for line := range strings.Lines(source) {
		number++
		empty++
		if strings.TrimSpace(line) != "" {
			empty = 0
		}
		switch {
		case empty > maxRepeat:
			return wrongFile(number, fmt.Errorf("more than %d empty lines follow each other", maxRepeat))
		case strings.Count(line, "\t") > maxRepeat, strings.Count(line, "<") > maxRepeat:
			return wrongFile(number, fmt.Errorf("a line has more than %d tabs or < signs", maxRepeat))
		}
	}
	return nil
}

func wrongFile(line int, why error) *Error {
	return &Error{Line: line, Err: fmt.Errorf("%w: is it the right file?", why)}
}

// checkShape refuses tokens that would be costly to parse.
func checkShape(tokens token.Tokens) *Error {
	var s shape
	for i, t := range tokens {
		s.follow(t)
		var err error
		switch {
		case len(s.open) > maxDepth:
			err = fmt.Errorf("values are nested more than %d deep, which no setting is", maxDepth)
		case len(s.open) > 0 && s.open[len(s.open)-1].keys > maxKeys:
			err = fmt.Errorf("more than %d keys stand side by side", maxKeys)
		case t.NextType() == token.MappingValueType && len(t.Value) > maxKeySize:
			err = fmt.Errorf("a key is longer than %d bytes", maxKeySize)
		case s.run > maxRun:
			err = fmt.Errorf("more than %d values follow each other with no colon, dash or comma", maxRun)
		case i > maxTokens:
			err = fmt.Errorf("there are more than %d keys, values and signs in all", maxTokens)
		}
		if err != nil {
			return wrongFile(t.Position.Line, err)
		}
	}
	return nil
}

func (s *shape) follow(t *token.Token) {
	if t.Indicator == token.BlockStructureIndicator || t.Indicator == token.FlowCollectionIndicator {
		s.run = 0
	} else if t.Type != token.CommentType {
		s.run++
	}
	switch t.Type {
	case token.SequenceStartType, token.MappingStartType:
		s.open = append(s.open, level{})
		s.brackets++
	case token.SequenceEndType, token.MappingEndType:
		for closed := s.brackets == 0; !closed; s.open = s.open[:len(s.open)-1] {
			closed = s.open[len(s.open)-1].column == 0
		}
		s.brackets = max(s.brackets-1, 0)
	case token.SequenceEntryType:
		s.enter(t.Position.Column, true)
	case token.MappingKeyType:
		s.enter(t.Position.Column, false)
		s.open[len(s.open)-1].keys++
	case token.MappingValueType:
		if s.brackets == 0 {
			s.enter(keyColumn(t), false)
		}
		s.open[len(s.open)-1].keys++
	}
}

// enter goes to the level whose entries begin at a column. A list may stand in
// the same column as its key.
func (s *shape) enter(column int, list bool) {
	for len(s.open) > 0 {
		top := s.open[len(s.open)-1]
		if top.column == column && top.list == list {
			return
		}
		if top.column < column || top.column == column && list {
			break
		}
		s.open = s.open[:len(s.open)-1]
	}
	s.open = append(s.open, level{column: max(column, 1), list: list})
}

// keyColumn returns where the key before a colon begins, with its anchor or tag.
func keyColumn(colon *token.Token) int {
	first := colon
	for first.Prev != nil && first.Prev.Position.Line == colon.Position.Line && first.Prev.Indicator != token.BlockStructureIndicator {
		first = first.Prev
	}
	return first.Position.Column
}
