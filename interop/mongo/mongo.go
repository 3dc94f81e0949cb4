// Package mongo puts the subscribers of the interop tests in MongoDB, with no driver.
package mongo

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
)

// Address is where both cores look for MongoDB.
const Address = "127.0.0.1:27017"

var le = binary.LittleEndian

// Insert adds documents, given as JSON, to a collection.
func Insert(database, collection string, documents []string) error {
	conn, err := net.Dial("tcp", Address)
	if err != nil {
		return err
	}
	defer conn.Close()
	answer, err := call(conn, fmt.Sprintf(`{"insert": %q, "$db": %q, "documents": [%s]}`, collection, database, strings.Join(documents, ",")))
	if err == nil && !bytes.Contains(answer, le.AppendUint32([]byte("\x10n\x00"), uint32(len(documents)))) {
		return fmt.Errorf("MongoDB did not take %s: %q", collection, answer)
	}
	return err
}

// call sends MongoDB one command, given as JSON, and returns the raw answer.
func call(conn net.Conn, command string) ([]byte, error) {
	const opMsg, headerSize = 2013, 21
	tokens := json.NewDecoder(strings.NewReader(command))
	_, document, err := toBSON(tokens)
	if err != nil {
		return nil, err
	}
	header := make([]byte, headerSize)
	le.PutUint32(header, uint32(headerSize+len(document)))
	le.PutUint32(header[12:], opMsg)
	if _, err := conn.Write(append(header, document...)); err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(conn, header); err != nil {
		return nil, err
	}
	answer := make([]byte, le.Uint32(header)-headerSize)
	_, err = io.ReadFull(conn, answer)
	return answer, err
}

// toBSON converts the next JSON value, and keeps the order of its keys. Numbers become int32.
func toBSON(tokens *json.Decoder) (kind byte, value []byte, err error) {
	token, err := tokens.Token()
	switch token := token.(type) {
	case string:
		return 0x02, append(append(le.AppendUint32(nil, uint32(len(token)+1)), token...), 0), nil
	case float64:
		return 0x10, le.AppendUint32(nil, uint32(token)), nil
	case bool:
		return 0x08, []byte{map[bool]byte{true: 1}[token]}, nil
	case json.Delim:
		kind, value = map[json.Delim]byte{'{': 0x03, '[': 0x04}[token], make([]byte, 4)
		for i := 0; tokens.More(); i++ {
			key := json.Token(strconv.Itoa(i))
			if token == '{' {
				key, _ = tokens.Token() // an error comes again with the value
			}
			elementKind, element, err := toBSON(tokens)
			if err != nil {
				return 0, nil, err
			}
			value = append(fmt.Appendf(append(value, elementKind), "%s\x00", key), element...)
		}
		value = append(value, 0)
		le.PutUint32(value, uint32(len(value)))
		_, err = tokens.Token()
	}
	return kind, value, err
}
