package host

import (
	"errors"
	"fmt"

	"github.com/idlewheel/idlewheel/internal/session"
)

// veth watches a UPF in a container, with hooks on the host's ends of its veth
// pairs. Whatever the UPF does inside, its packets cross those.
type veth struct {
	w     *Watcher
	outer *ends
	site  *site // nil while there is no namespace
	// absence is why there is none, as last surveyed.
	absence string
}

func openVeth(w *Watcher) (way, error) {
	outer, err := openEnds(w.keeper)
	if err != nil {
		return nil, err
	}
	return &veth{w: w, outer: outer}, nil
}

func (v *veth) close() error {
	v.outer.close()
	return v.leave()
}

// leave lets go of the namespace, which would otherwise outlive its container.
func (v *veth) leave() error {
	if v.site == nil {
		return nil
	}
	err := v.site.close()
	v.site.netns.close()
	v.site = nil
	return err
}

func (v *veth) wakers() []int {
	if v.site == nil {
		return []int{v.outer.news.fd}
	}
	return append(v.site.wakers(), v.outer.news.fd)
}

func (v *veth) look() (*survey, error) {
	if err := v.outer.readNews(); err != nil {
		return nil, err
	}
	path := v.w.config.UPFNetns
	if v.site != nil && v.site.netns.id != namespaceAt(path) {
		if err := v.leave(); err != nil {
			return nil, err
		}
		return v.without(fmt.Errorf("%w at %s", errNoNamespace, path)), nil
	}
	if v.site == nil {
		netns, err := openNamespace(path)
		if err == nil {
			v.site, err = openSite(v.w, v, netns)
		}
		if err != nil {
			netns.close()
			if v.w.view.Load() == nil && !errors.Is(err, errNoNamespace) {
				return nil, err
			}
			return v.without(err), nil
		}
		v.absence = ""
	}
	return v.site.look()
}

// without surveys a host that lacks the namespace. The hooks stay, so N4 is not
// missed if only the path has gone.
func (v *veth) without(why error) *survey {
	if v.absence == why.Error() {
		return nil
	}
	v.absence, v.w.keeper.started = why.Error(), true
	return &survey{
		states: []atlases{alike(session.NetnsGone, session.Watched)}, census: census{partial: true},
		notices: []Notice{{Check: "netns", Found: v.absence, Remedy: session.NetnsGone.Remedy()}},
	}
}

func (v *veth) stirred() bool { return v.outer.stirred() }

func (v *veth) notices() []Notice { return v.w.keeper.notices() }

func (v *veth) cover(inner []Interface, gap func(ifindex int, in part)) error {
	var outer []Interface
	inside := map[int]*Interface{} // by the index of the host's end
	for n := range inner {
		i := &inner[n]
		end, ok, err := v.outer.endOf(i, v.site.netns)
		switch {
		case err != nil:
			return err
		case ok:
			end.Listed, end.Trusted = i.Listed, i.Trusted || end.namedIn(v.w.config.TrustXDP)
			outer, inside[end.Index] = append(outer, end), i
		case i.Kind != "dummy": // the packets for a dummy's addresses arrive elsewhere
			i.unseen = session.NotVeth
		}
	}
	if err := v.outer.keep(outer, func(ifindex int) { gap(inside[ifindex].Index, inHooks) }); err != nil {
		return err
	}
	for _, end := range outer {
		i := inside[end.Index]
		i.unseen, i.forwards = end.unseen, i.XDP
		if end.Hides() {
			i.hides = session.XDP
		}
	}
	return nil
}
