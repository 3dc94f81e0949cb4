package api

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"
)

// fits is checkShape on a decoded value.
func fits(v any, depth int) bool {
	var entries []any
	switch v := v.(type) {
	case []any:
		entries = v
	case map[string]any:
		entries = slices.Collect(maps.Values(v))
	default:
		return true
	}
	return depth <= maxDepth && (len(entries) <= maxInnerList || depth == 2 && len(entries) <= maxOuterList) &&
		!slices.ContainsFunc(entries, func(e any) bool { return !fits(e, depth+1) })
}

func FuzzCheckShape(f *testing.F) {
	for _, n := range []int{maxInnerList, maxInnerList + 1, maxOuterList, maxOuterList + 1} {
		list := "[" + strings.Repeat(`"\\\",[",`, n-1) + "1]"
		f.Add(`{"a":` + list + `}`)
		f.Add(`{"a":[` + list + `]}`)
	}
	f.Add(strings.Repeat("[", maxDepth+1) + strings.Repeat("]", maxDepth+1))
	f.Add(`]],"\`)
	f.Fuzz(func(t *testing.T, body string) {
		_ = checkShape([]byte(body)) // whatever it is, it must not panic
		var v any
		if json.Unmarshal([]byte(body), &v) != nil {
			return
		}
		plain, _ := json.Marshal(v) // without repeated keys
		if err := checkShape(plain); (err == nil) != fits(v, 1) {
			t.Errorf("got %v for %s", err, plain)
		}
	})
}
