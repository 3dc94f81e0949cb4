package arena

// Ring is a circular region, addressed by offsets that only grow. Its user
// knows which offsets still hold data.
type Ring []byte

// Put stores b at offset.
func (r Ring) Put(offset uint64, b []byte) {
	n := copy(r[offset%uint64(len(r)):], b)
	copy(r, b[n:])
}

// Get returns the n bytes at offset: in place, or joined in *spare if they wrap.
func (r Ring) Get(offset uint64, n int, spare *[]byte) []byte {
	tail := r[offset%uint64(len(r)):]
	if n <= len(tail) {
		return tail[:n]
	}
	*spare = append(append((*spare)[:0], tail...), r[:n-len(tail)]...)
	return *spare
}
