package fleet

import (
	"encoding/binary"
	"sync"

	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/internal/store"
)

const (
	parcelPrefix = "~o"
	// maxOutbox bounds the changes that wait for NATS, at about 100 bytes each.
	// Beyond it they are dropped, and the host states all of its sessions again.
	maxOutbox = 1 << 30
	// maxRecent bounds the newest parcels, which are also kept in memory. They
	// spare the store's reads, and keep a host in its fleet on a full disk.
	maxRecent = 4 << 20
)

// parcel is an unbroken run of a host's changes. Those of sessions with no SUPI
// belong to no partition, and have no record.
type parcel struct {
	epoch       session.Epoch
	first, last uint64
	records     []byte
}

func packParcel(epoch session.Epoch, changes []session.Change) []byte {
	b := appendUints(make([]byte, 0, 112*len(changes)), uint64(epoch), changes[0].Seq, changes[len(changes)-1].Seq)
	scratch := make([]byte, 0, 256)
	for i := range changes {
		if changes[i].SUPI != "" {
			r := recordOf(&changes[i], scratch)
			b = r.append(b)
		}
	}
	return b
}

func parseParcel(data []byte) (parcel, error) {
	d := decoder{rest: data}
	p := parcel{epoch: session.Epoch(d.uint()), first: d.uint(), last: d.uint()}
	p.records = d.rest
	return p, d.err
}

func parcelKey(n uint64) []byte { return binary.BigEndian.AppendUint64([]byte(parcelPrefix), n) }

// outbox is the queue of parcels that NATS has not taken yet. They are numbered.
type outbox struct {
	store *store.Store
	added chan struct{}

	mu         sync.Mutex
	tail       uint64 // the next number
	size       int
	recent     [][]byte // the parcels that end at tail
	recentSize int
}

// loadOutbox also returns the oldest stored number, which may be below head.
func loadOutbox(st *store.Store, head uint64) (*outbox, uint64, error) {
	o, oldest := &outbox{store: st, added: make(chan struct{}, 1), tail: head}, head
	err := st.Load(parcelPrefix, func(key, value []byte) error {
		if len(key) != len(parcelPrefix)+8 {
			return errDamaged
		}
		n := binary.BigEndian.Uint64(key[len(parcelPrefix):])
		oldest = min(oldest, n)
		if n >= head {
			o.tail, o.size = n+1, o.size+len(value)
		}
		return nil
	})
	return o, oldest, err
}

// add queues a parcel, and returns the key to store it under, or nil if the outbox is full.
func (o *outbox) add(data []byte) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.size+len(data) > maxOutbox {
		return nil
	}
	o.tail++
	o.size += len(data)
	o.recent, o.recentSize = append(o.recent, data), o.recentSize+len(data)
	for o.recentSize > maxRecent && len(o.recent) > 1 {
		o.forgetOldest()
	}
	signal(o.added)
	return parcelKey(o.tail - 1)
}

func (o *outbox) forgetOldest() {
	o.recentSize -= len(o.recent[0])
	o.recent[0], o.recent = nil, o.recent[1:]
}

// get returns the first parcel from a number on, and its number. It returns
// nil and the tail if there is none.
func (o *outbox) get(n uint64) (data []byte, at uint64, err error) {
	for ; ; n++ {
		o.mu.Lock()
		tail, back := o.tail, o.tail-n
		if n < tail && back <= uint64(len(o.recent)) {
			data = o.recent[uint64(len(o.recent))-back]
		}
		o.mu.Unlock()
		if data != nil || n >= tail {
			return data, n, nil
		}
		err := o.store.Load(string(parcelKey(n)), func(_, value []byte) error {
			data = append(data, value...)
			return nil
		})
		if data != nil || err != nil {
			return data, n, err
		}
	}
}

// done says that the parcels below head are published, the last size bytes of them just now.
func (o *outbox) done(head uint64, size int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for uint64(len(o.recent)) > o.tail-head {
		o.forgetOldest()
	}
	o.size -= size
	if head == o.tail {
		o.size = 0 // whatever a full disk lost
	}
}
