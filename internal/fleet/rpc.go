package fleet

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/klauspost/compress/s2"
	"github.com/nats-io/nats.go"
)

// maxCallText bounds the JSON of a request or an answer.
const maxCallText = 64 << 20

var errTooLarge = errors.New("it is too large for a NATS message")

// pack returns a request's or an answer's form: compressed JSON.
func pack[T any](v T) ([]byte, error) {
	text, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	data := s2.Encode(nil, text)
	if len(data) > maxMessage {
		return nil, errTooLarge
	}
	return data, nil
}

func unpack[T any](data []byte) (v T, err error) {
	if n, err := s2.DecodedLen(data); err != nil || n > maxCallText {
		return v, errDamaged
	}
	text, err := s2.Decode(nil, data)
	if err != nil {
		return v, errDamaged
	}
	err = json.Unmarshal(text, &v)
	return v, err
}

// ask makes one request, and waits for its answer until the context ends.
func ask[Out, In any](ctx context.Context, l *link, subject string, in In) (out Out, err error) {
	data, err := pack(in)
	if err != nil {
		return out, err
	}
	msg, err := l.nc.RequestWithContext(ctx, subject, data)
	if err != nil {
		return out, err
	}
	return unpack[Out](msg.Data)
}

// respond answers a request. If the answer is lost, the request is made again.
func respond[T any](to *nats.Msg, v T) error {
	data, err := pack(v)
	if err != nil {
		return err
	}
	return to.Respond(data)
}
