package host

// A way is one way of watching a UPF: where the hooks go, and what shows that
// they see its packets. The Watcher's goroutine owns it.
type way interface {
	// look mends the hooks. It returns what it has found since the last call, or
	// nil if nothing has changed. What it cannot finish is left to the next call.
	look() (*survey, error)
	// wakers returns the descriptors that become readable when a look is due.
	wakers() []int
	close() error
}

// A survey is what a way has found.
type survey struct {
	// states are the verdicts that have held since the last survey. The last is the present.
	states  []atlases
	census  census
	notices []Notice
}

// The names of the ways, in the record. Those with one name have the same hooks.
const (
	wayHere   = ""
	wayVeth   = "veth"
	wayMirror = "mirror"
)

// way returns the name of the way that c asks for, and the function that opens it.
func (c *Config) way() (name string, open func(*Watcher) (way, error)) {
	switch {
	case c.Mirror != "":
		return wayMirror, openMirror
	case c.UPFNetns != "":
		return wayVeth, openVeth
	}
	return wayHere, openHere
}
