package api

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/idlewheel/idlewheel/internal/text"
)

// Bounds on the shape of any body. No schema allows more.
const (
	maxOuterList = 1000 // entries of a list that is a field of the body itself
	maxInnerList = 64   // entries of any other list, and fields of an object
	maxDepth     = 16

	maxErrors = 10 // in one refusal
)

// boundRefusals keeps refusals quick and short. By itself huma validates each
// entry of a list that is too long, and echoes the list: 70 MB for a body of 2.
func boundRefusals(conf *huma.Config) {
	format := huma.DefaultJSONFormat
	format.Unmarshal = func(data []byte, v any) error {
		if err := checkShape(data); err != nil {
			return err
		}
		return unmarshal(data, v)
	}
	format.Marshal = func(w io.Writer, v any) error { return huma.DefaultJSONFormat.Marshal(text.SafeJSON(w), v) }
	conf.Formats = map[string]huma.Format{"application/json": format, "json": format}
	conf.Transformers = append(conf.Transformers, func(_ huma.Context, _ string, v any) (any, error) {
		if problem, ok := v.(*huma.ErrorModel); ok {
			problem.Errors = problem.Errors[:min(len(problem.Errors), maxErrors)]
			for _, e := range problem.Errors {
				if strings.HasPrefix(e.Location, "body") {
					e.Value = nil
				}
			}
		}
		return v, nil
	})
}

// unmarshal takes 300.0 and 3e2 for 300, as JSON Schema does.
func unmarshal(data []byte, v any) error {
	err := json.Unmarshal(data, v)
	if _, mistyped := errors.AsType[*json.UnmarshalTypeError](err); mistyped {
		var loose any
		if json.Unmarshal(data, &loose) == nil {
			data, _ = json.Marshal(loose) // it came from JSON
			err = json.Unmarshal(data, v)
		}
	}
	if mistake, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return fmt.Errorf("%s cannot be this %s: see /openapi.json for what it takes", cmp.Or(mistake.Field, "the body"), mistake.Value)
	}
	return err
}

// checkShape counts the entries of each list and object in JSON, which need not be valid.
func checkShape(data []byte) error {
	var entries [maxDepth + 1]int
	depth, inString := 0, false
	for i := 0; i < len(data); i++ {
		switch b := data[i]; {
		case inString && b == '\\':
			i++
		case b == '"':
			inString = !inString
		case inString:
		case b == '[' || b == '{':
			depth++
			if depth > maxDepth {
				return fmt.Errorf("the body is nested more than %d deep", maxDepth)
			}
			entries[depth] = 1
		case b == ']' || b == '}':
			depth = max(depth-1, 0)
		case b == ',':
			limit := maxInnerList
			if depth == 2 {
				limit = maxOuterList
			}
			entries[depth]++
			if entries[depth] > limit {
				return fmt.Errorf("the list at byte %d has more than %d entries: see /openapi.json for its limit, and split the request", i, limit)
			}
		}
	}
	return nil
}
