package fleet

const (
	// messageOverhead is about what the server stores beside a message's data.
	messageOverhead = 128
	// slack is the history that a journal may hold however small its state.
	slack = 256 << 10
)

// growth compares what a journal has gained with the state that it held when last read.
type growth struct {
	liveBytes, liveKeys int
	bytes, deletes      int
}

// overgrown is true once a rewrite would cost no more than the writes since the
// last, or where room is tight, twice that.
func (g growth) overgrown(tight bool) bool {
	allowed := g.liveBytes + slack
	if tight {
		allowed = g.liveBytes/2 + slack/128
	}
	return g.bytes > allowed || g.liveBytes > slack && g.deletes > g.liveKeys/2
}

// compactIfOvergrown keeps the stream within about three times the live state.
func (j *journal) compactIfOvergrown() error {
	worthwhile := func(g growth) bool { return g.overgrown(j.link.tight()) }
	j.mu.Lock()
	overgrown := worthwhile(j.growth)
	j.mu.Unlock()
	if !overgrown {
		return nil
	}
	return j.compact(worthwhile)
}

// compact reads the stream, and if its history makes that worthwhile, writes the
// live records again as ordinary commits between the engine's own. It then drops
// all that came before. A crash at any point leaves the same state.
func (j *journal) compact(worthwhile func(growth) bool) error {
	j.mu.Lock()
	upTo := j.last
	j.changed, j.growth = map[string]struct{}{}, growth{}
	j.mu.Unlock()
	found, err := j.replay(upTo)
	if err != nil {
		return j.failed(err)
	}
	rewriting := worthwhile(found.growth) // not if it has grown by new UEs
	for rest := found.state; rewriting && len(rest) > 0 && err == nil; {
		rest, err = j.rewrite(rest)
	}

	j.mu.Lock()
	j.changed, j.growth.liveBytes, j.growth.liveKeys = nil, found.growth.liveBytes, found.growth.liveKeys
	if rewriting && err == nil {
		j.base = upTo + 1
		_, err = j.commit(nil, nil)
	}
	j.mu.Unlock()
	if !rewriting || err != nil {
		return err
	}
	return j.link.insist(j.ctx, "trim "+j.stream.name, func() error { return j.stream.dropUpTo(j.ctx, upTo) })
}

// rewrite commits again some records that have no newer value, and returns the rest.
func (j *journal) rewrite(records snapshot) (snapshot, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	writes := j.taken[:0]
	for ; len(records) > 0 && len(writes) < maxMessage/2; records = records[1:] {
		if _, changed := j.changed[string(records[0].key)]; !changed {
			writes = writes.Put(records[0].key, records[0].value)
		}
	}
	j.taken = writes
	_, err := j.commit(writes, nil)
	return records, err
}
