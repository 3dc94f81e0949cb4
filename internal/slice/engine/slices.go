package engine

import (
	"context"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
)

// Slices is what the slice timers' routes call. A write returns once it is
// durable, and a refusal is a *slice.Error. Arguments and results survive
// encoding/json, so a coordinator can pass a call on to another.
type Slices interface {
	PutSlice(ctx context.Context, id sbi.SNSSAI, s slice.Settings) (slice.Status, error)
	DeleteSlice(ctx context.Context, id sbi.SNSSAI, source slice.Source) error
	// Slices returns all that have settings, in the order of slice.Compare.
	Slices(ctx context.Context) ([]slice.Status, error)

	PutUE(ctx context.Context, supi sbi.SUPI, ue slice.UE) (slice.UEStatus, error)
	DeleteUE(ctx context.Context, supi sbi.SUPI) error
	UE(ctx context.Context, supi sbi.SUPI) (slice.UEStatus, error)
	UEs(ctx context.Context, q UEQuery) (UEPage, error)
	Sync(ctx context.Context, b slice.Batch) error

	PutSession(ctx context.Context, supi sbi.SUPI, id sbi.PDUSessionID, s slice.Session) error
	DeleteSession(ctx context.Context, supi sbi.SUPI, id sbi.PDUSessionID, cause sbi.Cause) error

	Revoke(ctx context.Context, r slice.Revocation) error
	Authorize(ctx context.Context, supi sbi.SUPI, id sbi.SNSSAI) error

	Stats(ctx context.Context) (SliceStats, error)
}

// SliceStats is the slice timers' state in brief. Totals count from the start
// of the process.
type SliceStats struct {
	slice.Stats
	Scanning      bool                  `json:"scanning" doc:"The N4 sessions are being read, and deregistrations wait for that."`
	DiskFull      bool                  `json:"diskFull" doc:"Writes are refused, and slice timers and events wait."`
	EventsDropped uint64                `json:"eventsDropped" doc:"Events of N4 sessions that were dropped while the disk was full."`
	Decisions     map[event.Type]uint64 `json:"decisions" doc:"The slice timers' events, by type."`
	// SwappedSD is shown as the HostStatus's.
	SwappedSD sbi.SNSSAI `json:"-"`
	// NsmfUnfed says that Nsmf is to release, and no AMF has named an SM context.
	NsmfUnfed bool `json:"-"`
}

// UEQuery selects a page of UEs.
type UEQuery struct {
	// SNSSAI, if set, selects the UEs that have to do with this slice.
	SNSSAI sbi.SNSSAI
	// Cursor is the previous page's Next. One machine's fit in the low 32 bits.
	Cursor uint64
	Limit  int
}

// UEPage is one page of a listing.
type UEPage struct {
	UEs  []slice.UEStatus `json:"ues"`
	Next uint64           `json:"next,omitempty" doc:"The cursor of the next page; absent on the last"`
}
