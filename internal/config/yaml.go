package config

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxNodes bounds what aliases may expand to.
const maxNodes = 1 << 20

type nodeKind uint8

const (
	null nodeKind = iota
	scalar
	list
	mapping
)

// A node is a YAML value with its aliases resolved. A scalar keeps the text
// that was typed, since YAML's own guess at a type loses the zeros of 000001.
type node struct {
	kind  nodeKind
	line  int
	text  string
	items []*node
	pairs []pair
	size  int // the nodes below this one, each use of an alias counted
}

type pair struct{ key, value *node }

func (n *node) get(key string) *node {
	for _, p := range n.pairs {
		if p.key.text == key {
			return p.value
		}
	}
	return nil
}

// toUTF8 undoes what editors do to a file: encodings, marks and line ends.
// Bytes of a legacy code page become U+FFFD, which is harmless in a comment and
// refused in a value.
func toUTF8(data []byte) string {
	// As in YAML 1.2, section 5.2: without a mark, the first character is ASCII.
	enc := unicode.UTF8
	head := string(data[:min(len(data), 4)]) + "...."
	switch {
	case head[:2] == "\x00\x00":
		enc = utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case head[2:4] == "\x00\x00":
		enc = utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case head[:2] == "\xfe\xff" || head[0] == 0:
		enc = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case head[:2] == "\xff\xfe" || head[1] == 0:
		enc = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	if decoded, err := enc.NewDecoder().Bytes(data); err == nil {
		data = decoded
	}
	data = bytes.TrimRight(data, "\x1a") // the end-of-file mark of DOS
	return strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n", "\u00a0", " ").Replace(string(data))
}

func parseYAML(data []byte) (*node, *Error) {
	source := toUTF8(data)
	if i := strings.IndexByte(source, 0); i >= 0 {
		return nil, &Error{Line: 1 + strings.Count(source[:i], "\n"), Err: errors.New("this is not a text file: the configuration is YAML")}
	}
	tokens, fault := tokenize(source)
	if fault != nil {
		return nil, fault
	}
	file, err := parser.Parse(tokens, 0)
	if err != nil {
		return nil, syntaxError(source, err)
	}
	root := &node{line: 1}
	for _, doc := range file.Docs {
		if _, ok := doc.Body.(*ast.DirectiveNode); ok {
			continue
		}
		n, fault := anchors{}.convert(doc.Body)
		switch {
		case fault != nil:
			return nil, fault
		case n.kind == null:
		case root.kind != null:
			return nil, &Error{Line: n.line, Err: errors.New("a second YAML document begins: remove the --- above this line")}
		default:
			root = n
		}
	}
	return root, nil
}

func syntaxError(source string, err error) *Error {
	line, message := 1, ""
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		// Its Error would quote the source, at a cost of the square of a line's tokens.
		line, message = syntax.GetToken().Position.Line, syntax.GetMessage()
	} else {
		message = err.Error()
	}
	lines := strings.Split(source, "\n")
	line = min(max(line, 1), len(lines))
	switch {
	case strings.HasPrefix(strings.TrimLeft(lines[line-1], " "), "\t"):
		message = "YAML does not allow a tab here: indent with spaces"
	case strings.Contains(message, "already defined"):
		message += ": keep one"
	default:
		message = "not valid YAML (" + message + "): check the indentation, the quotes and the space after each colon"
	}
	return &Error{Line: line, Err: errors.New(message)}
}

// anchors holds the finished nodes that have a name, so no alias makes a cycle.
type anchors map[string]*node

func (a anchors) convert(in ast.Node) (*node, *Error) {
	if in == nil || in.GetToken() == nil {
		return &node{line: 1}, nil
	}
	n := &node{line: in.GetToken().Position.Line}
	var fault *Error
	switch in := in.(type) {
	case *ast.NullNode, *ast.CommentGroupNode:
	case *ast.TagNode:
		if !strings.HasPrefix(in.Start.Value, "!!") {
			return nil, &Error{Line: n.line, Err: fmt.Errorf("the tag %s means nothing here: remove it, or put the value in quotes", in.Start.Value)}
		}
		return a.convert(in.Value)
	case *ast.MappingKeyNode:
		return a.convert(in.Value)
	case *ast.AnchorNode:
		n, fault = a.convert(in.Value)
		a[in.Name.GetToken().Value] = n
	case *ast.AliasNode:
		name := in.Value.GetToken().Value
		if a[name] == nil {
			return nil, &Error{Line: n.line, Err: fmt.Errorf("no anchor &%s comes before *%s: put a value that begins with * in quotes", name, name)}
		}
		return a[name], nil
	case *ast.LiteralNode:
		n.kind, n.text = scalar, in.Value.Value
	case *ast.SequenceNode:
		fault = a.convertList(n, in.Values)
	case *ast.MappingNode:
		fault = a.convertMapping(n, in.Values)
	case *ast.MappingValueNode:
		fault = a.convertMapping(n, []*ast.MappingValueNode{in})
	default:
		n.kind, n.text = scalar, in.GetToken().Value
	}
	if fault == nil && n.size > maxNodes {
		fault = &Error{Line: n.line, Err: fmt.Errorf("aliases expand to more than %d values", maxNodes)}
	}
	return n, fault
}

func (a anchors) convertList(n *node, values []ast.Node) *Error {
	n.kind = list
	for _, value := range values {
		item, fault := a.convert(value)
		if fault != nil {
			return fault
		}
		if item.kind == null {
			return &Error{Line: max(item.line, n.line), Err: errors.New("an entry of this list is empty: fill it in or remove its dash")}
		}
		n.items, n.size = append(n.items, item), n.size+item.size+1
	}
	return nil
}

func (a anchors) convertMapping(n *node, values []*ast.MappingValueNode) *Error {
	n.kind = mapping
	var merged []*node
	lines := make(map[string]int)
	for _, entry := range values {
		key, fault := a.convert(entry.Key)
		if fault != nil {
			return fault
		}
		value, fault := a.convert(entry.Value)
		if fault != nil {
			return fault
		}
		n.size += value.size + 1
		switch {
		case entry.Key.IsMergeKey() && value.kind == list:
			merged = append(merged, value.items...)
		case entry.Key.IsMergeKey():
			merged = append(merged, value)
		case lines[key.text] != 0:
			return &Error{Line: key.line, Err: fmt.Errorf("%q is given at line %d too: keep one", key.text, lines[key.text])}
		default:
			if value.kind == null {
				value = &node{line: key.line}
			}
			n.pairs, lines[key.text] = append(n.pairs, pair{key, value}), key.line
		}
	}
	if slices.ContainsFunc(merged, func(m *node) bool { return m.kind != mapping }) {
		return &Error{Line: n.line, Err: errors.New("<< merges only sets of keys")}
	}
	for _, m := range merged {
		for _, p := range m.pairs {
			if lines[p.key.text] == 0 {
				n.pairs, lines[p.key.text] = append(n.pairs, p), p.key.line
			}
		}
	}
	return nil
}
