package fleet

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/idlewheel/idlewheel/internal/event"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/slice"
	"github.com/idlewheel/idlewheel/internal/slice/engine"
)

// describeTimeout is how long a status waits for a partition's owner.
const describeTimeout = 2 * time.Second

// router is the engine.Slices of a whole fleet: it passes each call to the owners
// of the partitions that it concerns.
type router struct{ *shared }

// each runs fn for all partitions side by side.
func each[T any](partitions int, fn func(partition int) (T, error)) ([]T, []error) {
	values, errs := make([]T, partitions), make([]error, partitions)
	var all sync.WaitGroup
	for p := range partitions {
		all.Go(func() { values[p], errs[p] = fn(p) })
	}
	all.Wait()
	return values, errs
}

// forUE calls the owner of a UE.
func (m method[In, Out]) forUE(ctx context.Context, r router, supi sbi.SUPI, in In) (Out, error) {
	return m.call(ctx, r.link, r.layout.partitionOf([]byte(supi)), in)
}

func errorOf[T any](_ T, err error) error { return err }

func (r router) PutUE(ctx context.Context, supi sbi.SUPI, ue slice.UE) (slice.UEStatus, error) {
	return putUE.forUE(ctx, r, supi, ofUE[slice.UE]{supi, ue})
}

func (r router) UE(ctx context.Context, supi sbi.SUPI) (slice.UEStatus, error) {
	return getUE.forUE(ctx, r, supi, supi)
}

func (r router) DeleteUE(ctx context.Context, supi sbi.SUPI) error {
	return errorOf(deleteUE.forUE(ctx, r, supi, supi))
}

func (r router) PutSession(ctx context.Context, supi sbi.SUPI, id sbi.PDUSessionID, s slice.Session) error {
	return errorOf(putSession.forUE(ctx, r, supi, ofUE[slice.NumberedSession]{supi, slice.NumberedSession{ID: id, Session: s}}))
}

func (r router) DeleteSession(ctx context.Context, supi sbi.SUPI, id sbi.PDUSessionID, cause sbi.Cause) error {
	return errorOf(deleteSession.forUE(ctx, r, supi, ofUE[sessionEnd]{supi, sessionEnd{id, cause}}))
}

func (r router) Authorize(ctx context.Context, supi sbi.SUPI, id sbi.SNSSAI) error {
	return errorOf(authorize.forUE(ctx, r, supi, ofUE[sbi.SNSSAI]{supi, id}))
}

// Revoke asks every partition if it has only a GPSI. Revocations are rare, and
// an index of GPSIs would have to be kept in step with all of them.
func (r router) Revoke(ctx context.Context, rev slice.Revocation) error {
	if rev.SUPI != "" {
		return errorOf(revoke.forUE(ctx, r, rev.SUPI, rev))
	}
	_, errs := each(r.layout.partitions(), func(p int) (none, error) { return revoke.call(ctx, r.link, p, rev) })
	for _, err := range errs {
		if refusal := refusalOf(err); err != nil && (refusal == nil || refusal.Kind != slice.NotFound) {
			return err
		}
	}
	if slices.Contains(errs, nil) {
		return nil
	}
	return errs[0]
}

// UEs goes through the partitions in turn. The cursor's upper half is the partition.
func (r router) UEs(ctx context.Context, q engine.UEQuery) (engine.UEPage, error) {
	all, limit := engine.UEPage{UEs: []slice.UEStatus{}}, q.Limit
	for p := q.Cursor >> 32; p < uint64(r.layout.partitions()); p++ {
		if len(all.UEs) == limit {
			all.Next = p << 32
			break
		}
		q.Cursor, q.Limit = uint64(uint32(q.Cursor)), limit-len(all.UEs)
		page, err := listUEs.call(ctx, r.link, int(p), q)
		if err != nil {
			return engine.UEPage{}, err
		}
		all.UEs, q.Cursor = append(all.UEs, page.UEs...), 0
		if page.Next != 0 {
			all.Next = p<<32 | page.Next
			break
		}
	}
	return all, nil
}

// Sync checks the whole batch first, so that a refusal changes nothing anywhere.
func (r router) Sync(ctx context.Context, b slice.Batch) error {
	if err := b.Validate(); err != nil {
		return err
	}
	parts := make([]slice.Batch, r.layout.partitions())
	for _, supi := range b.Delete {
		part := &parts[r.layout.partitionOf([]byte(supi))]
		part.Delete = append(part.Delete, supi)
	}
	for _, ue := range b.UEs {
		part := &parts[r.layout.partitionOf([]byte(ue.SUPI))]
		part.UEs = append(part.UEs, ue)
	}
	for _, part := range parts {
		if _, err := pack(part); errors.Is(err, errTooLarge) {
			return errRequestTooLarge
		}
	}
	_, errs := each(len(parts), func(p int) (none, error) {
		if len(parts[p].Delete)+len(parts[p].UEs) == 0 {
			return none{}, nil
		}
		return syncUEs.call(ctx, r.link, p, parts[p])
	})
	return cmp.Or(errs...)
}

func (r router) Slices(ctx context.Context) ([]slice.Status, error) { return r.slicesAsOf(ctx, 0) }

// slicesAsOf returns once every partition has applied a revision of the settings.
func (r router) slicesAsOf(ctx context.Context, revision uint64) ([]slice.Status, error) {
	lists, errs := each(r.layout.partitions(), func(p int) ([]slice.Status, error) { return listSlices.call(ctx, r.link, p, revision) })
	if err := cmp.Or(errs...); err != nil {
		return nil, err
	}
	return sumSlices(lists), nil
}

func findSlice(list []slice.Status, id sbi.SNSSAI) (int, bool) {
	i := slices.IndexFunc(list, func(s slice.Status) bool { return s.SNSSAI == id })
	return i, i >= 0
}

// sumSlices returns the first list, with the counts of all.
func sumSlices(lists [][]slice.Status) []slice.Status {
	if len(lists) == 0 {
		return nil
	}
	counts := map[sbi.SNSSAI]slice.Counts{}
	for _, s := range slices.Concat(lists...) {
		s.Add(counts[s.SNSSAI], 1)
		counts[s.SNSSAI] = s.Counts
	}
	for i, s := range lists[0] {
		lists[0][i].Counts = counts[s.SNSSAI]
	}
	return lists[0]
}

// leadSlices returns the settings as they stand, to check a write against.
func (r router) leadSlices(ctx context.Context) (list []slice.Status, err error) {
	var v *view
	if err := r.link.insist(ctx, "read the registry", func() error { v, err = r.registry.refresh(ctx); return err }); err != nil {
		return nil, err
	}
	return listSlices.call(ctx, r.link, leadPartition, v.revision)
}

// writeSlice stores a write once, in the registry, from which every partition takes it.
func (r router) writeSlice(ctx context.Context, e sliceEntry, check func(current []slice.Status) error) ([]slice.Status, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	current, err := r.leadSlices(ctx)
	if err != nil {
		return nil, err
	}
	if err := check(current); err != nil {
		return nil, err
	}
	revision, err := r.registry.putSlice(ctx, e)
	if err != nil {
		return nil, err
	}
	return r.slicesAsOf(ctx, revision)
}

func (r router) PutSlice(ctx context.Context, id sbi.SNSSAI, s slice.Settings) (slice.Status, error) {
	if err := s.Validate(); err != nil {
		return slice.Status{}, slice.Errorf(slice.Invalid, "%v", err)
	}
	all, err := r.writeSlice(ctx, sliceEntry{SNSSAI: id, Source: cmp.Or(s.Source, slice.SourceLocal), Settings: &s}, func(current []slice.Status) error {
		if _, known := findSlice(current, id); !known && len(current) >= slice.MaxSlices {
			return slice.Errorf(slice.Invalid, "there are %d slices already: delete one first", len(current))
		}
		return nil
	})
	if i, found := findSlice(all, id); found {
		return all[i], nil
	}
	return slice.Status{SNSSAI: id}, err // or another request has deleted it already
}

func (r router) DeleteSlice(ctx context.Context, id sbi.SNSSAI, source slice.Source) error {
	_, err := r.writeSlice(ctx, sliceEntry{SNSSAI: id, Source: source}, func(current []slice.Status) error {
		given := func(s slice.Settings) bool { return source == "" || s.Source == source }
		if i, known := findSlice(current, id); !known || !slices.ContainsFunc(current[i].Given, given) {
			return slice.Errorf(slice.NotFound, "slice %s has no such settings from the API", id)
		}
		return nil
	})
	return err
}

// Stats leaves out partitions that have no owner, which the fleet's status shows.
func (r router) Stats(ctx context.Context) (engine.SliceStats, error) {
	return sumStats(r.describeAll(ctx)), nil
}

// describeAll gives the zero value for a partition whose owner does not answer.
func (r router) describeAll(ctx context.Context) []description {
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	all, _ := each(r.layout.partitions(), func(p int) (description, error) { return describe.once(ctx, r.link, p, none{}) })
	return all
}

func sumStats(all []description) engine.SliceStats {
	sum := engine.SliceStats{Decisions: map[event.Type]uint64{}}
	for _, d := range all {
		sum.UEs += d.Stats.UEs
		sum.Held += d.Stats.Held
		sum.Pacing, sum.Scanning = sum.Pacing || d.Stats.Pacing, sum.Scanning || d.Stats.Scanning
		sum.Total.Add(d.Stats.Total, 1)
		for kind, n := range d.Stats.Decisions {
			sum.Decisions[kind] += n
		}
	}
	return sum
}
