package host

import (
	"slices"
	"testing"
)

func FuzzNetlink(f *testing.F) {
	policy := slices.Concat([]byte{192, 0, 0, 0, 0x15, 0, 0, 0}, make([]byte, 8+168), []byte{8, 0, 5, 0, 1, 2, 3, 4})
	f.Add(policy)
	f.Add(slices.Concat([]byte{44, 0, 0, 0, 16, 0, 0, 0}, make([]byte, 8+16), []byte{12, 0, 43, 0, 5, 0, 2, 0, 1, 0, 0, 0}))
	f.Fuzz(func(t *testing.T, b []byte) {
		for _, body := range messages(b) {
			parseRoute(body, func(r route, _ bool) {
				if !newAtlas(0, []claim{{r.prefix, 1}}).valid() {
					t.Fatalf("%+v breaks an atlas", r)
				}
			})
			parseRule(body, allIPv4)
			parseDiag(body)
			parseSocketLine(string(body))
			parseLink(body)
			if p, ok := parsePolicy(body); ok && !newAtlas(0, []claim{{p.Local, 1}, {p.Remote, 2}}).valid() {
				t.Fatalf("%+v breaks an atlas", p)
			}
		}
	})
}
