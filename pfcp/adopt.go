package pfcp

import (
	"net/netip"
	"strings"
	"time"
)

// Adoption is a session that was established before the Follower began, as the
// UPF's own tables show it.
type Adoption struct {
	UPF       netip.AddrPort
	UPSEID    SEID
	UEAddress netip.Addr
	PDRs      []AdoptedPDR
	FARs      []AdoptedFAR
}

// AdoptedPDR is a PDR, with its local F-TEID if it has one.
type AdoptedPDR struct {
	ID     uint16
	Tunnel Tunnel
}

// AdoptedFAR is a FAR, with the tunnel of its Outer Header Creation if it has one.
type AdoptedFAR struct {
	ID       uint32
	Forwards bool
	Tunnel   Tunnel
}

// Adopt follows a session and announces it as Established. It reports false if
// the session is known already, or there is no room. The session is Anonymous
// until its next Modification or report. Do not call it from OnChange.
func (f *Follower) Adopt(a Adoption, now time.Duration) (SessionID, bool) {
	defer f.mem.Commit()
	g := group{upf: addressOf(a.UPF.Addr()), upfPort: a.UPF.Port()}
	if id, known := f.table.find(byUP, a.UPSEID, func(r *record, other *group) bool {
		return r.upSEID() == a.UPSEID && other.hasUPF(g.upf)
	}); known || !a.UPF.IsValid() {
		return id, false
	}
	c := &f.content
	c.reset()
	for _, pdr := range a.PDRs {
		c.edits = append(c.edits, ruleEdit{ruleKey: ruleKey{kindPDR, uint32(pdr.ID)}, side: sideUnsaid, tunnels: [2]fteid{pdr.Tunnel.fteid()}})
	}
	for _, far := range a.FARs {
		e := ruleEdit{ruleKey: ruleKey{kindFAR, far.ID}, hasAction: true, forwards: far.Forwards, tunnels: [2]fteid{far.Tunnel.fteid()}}
		if far.Forwards && !far.Tunnel.Addr.IsValid() {
			e.side = sideCore
		}
		c.edits = append(c.edits, e)
	}
	if ue := a.UEAddress.Unmap(); ue.Is4() {
		c.ueAddress = ue
	} else {
		c.uePrefix, _ = ue.Prefix(64)
	}
	s := &f.other
	s.reset()
	s.UPSEID, s.Anonymous = a.UPSEID, true
	s.learn(c)
	for i := range s.rules {
		if s.rules[i].state == dormant {
			s.rules[i].state = parked // the UPF itself says that it does not forward
		}
	}
	ok := f.admit(s, &g, c, now)
	return s.ID, ok
}

func (t Tunnel) fteid() fteid {
	f := fteid{teid: t.TEID, present: t.Addr.IsValid()}
	if t.Addr.Unmap().Is4() {
		f.v4 = addressOf(t.Addr)
	} else {
		f.v6 = addressOf(t.Addr)
	}
	return f
}

// Names is what is known of a session from elsewhere than N4.
type Names struct {
	SUPI string
	// SST and SD are its S-NSSAI if HasSlice is set.
	SST      uint8
	SD       uint32
	HasSlice bool
	DNN      string
	// Branch says that its access side leads to another UPF.
	Branch bool
}

// Name gives a session those of the names that it lacks. If there are any, it
// announces the session as Modified and reports true. Do not call it from OnChange.
func (f *Follower) Name(id SessionID, names Names, now time.Duration) bool {
	const longestSUPI = 255 // as on N4
	defer f.mem.Commit()
	return f.edit(id, &Change{Time: now}, func(s *Session) (changed bool) {
		if !s.hasSUPI() && names.SUPI != "" && len(names.SUPI) <= longestSUPI {
			s.imsi, changed = parseIMSI(names.SUPI), true
			if s.imsi == 0 {
				s.supi = append(s.supi, names.SUPI...)
			}
		}
		if !s.HasSlice && names.HasSlice {
			s.SST, s.SD, s.HasSlice, changed = names.SST, names.SD&0xffffff, true, true
		}
		if s.names[0] == 0 && names.DNN != "" {
			s.names[0], _ = f.table.intern(labels(names.DNN))
			changed = changed || s.names[0] != 0
		}
		if !s.has(recBranch) && names.Branch {
			s.flags, changed = s.flags|recBranch, true
		}
		return changed
	})
}

// labels undoes readName.
func labels(dotted string) (wire []byte) {
	for label := range strings.SplitSeq(dotted, ".") {
		wire = append(append(wire, byte(len(label))), label...)
	}
	return wire
}

// Forget drops a session that N4 has not ended, announces it as Released, and
// reports whether there was one. Do not call it from OnChange.
func (f *Follower) Forget(id SessionID, ending Ending, now time.Duration) bool {
	if !f.Has(id) {
		return false
	}
	f.end(id, ending, now)
	f.mem.Commit()
	return true
}
