package slice

import (
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
)

type standing = map[session.Ref]sbi.Cause

const closedFor60 = `{'validity':[{'recurTimeWindow':{'startTime':T+60}}]}`

func TestSessionThatIsNamedLateIsOrderedToGo(t *testing.T) {
	w := newWorld(t, Config{})
	w.revoke("a", "1")
	w.slice("2", closedFor60)
	for ref, name := range map[session.Ref]struct {
		supi  sbi.SUPI
		slice string
	}{1: {"a", "1"}, 2: {"b", "2"}, 3: {"a", "3"}} {
		w.n4(session.Established, onN4(ref, "", ""))
		w.equal(w.Due(ref, ""), sbi.Cause(""))
		w.n4(session.Modified, onN4(ref, name.supi, name.slice))
	}
	want := standing{1: sbi.CauseSliceNotAuthorized, 2: sbi.CauseSliceNotAvailable}
	w.equal(w.ordered, want)
	w.restart(0)
	w.equal(w.ordered, want)

	w.do(w.Authorize("a", id("1")))
	w.pass(time.Minute)
	w.equal(w.ordered, standing{})
}

func TestOrderFollowsASessionThatGetsItsSUPI(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", closedFor60)
	w.n4(session.Established, onN4(1, "", "1"))
	w.equal(w.Due(1, ""), sbi.CauseSliceNotAvailable)
	w.n4(session.Modified, onN4(1, "a", "1"))
	w.equal(w.ordered, standing{1: sbi.CauseSliceNotAvailable})
	w.equal(w.Due(1, "a"), sbi.CauseSliceNotAvailable)
	w.n4(session.Released, onN4(1, "a", "1"))
	w.equal(w.ordered, standing{})
}

func TestReopeningCallsAnOrderOffBeforeTheUEsTurn(t *testing.T) {
	w := newWorld(t, Config{})
	w.slice("1", closedFor60)
	w.n4(session.Established, onN4(1, "a", "1"))
	w.must(w.PutSlice(id("1"), Settings{}))
	w.equal(w.Due(1, "a"), sbi.Cause(""))
}
