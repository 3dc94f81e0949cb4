package slice

import (
	"net/netip"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// accessSet is a set of access types. Bit n stands for accessTypes[n].
type accessSet uint8

const allAccesses accessSet = 3

var accessTypes = [...]sbi.AccessType{sbi.Access3GPP, sbi.AccessNon3GPP}

func accessOf(types ...sbi.AccessType) (set accessSet) {
	for n, t := range accessTypes {
		if slices.Contains(types, t) {
			set |= 1 << n
		}
	}
	return set
}

func (s accessSet) has(n int) bool { return s>>n&1 != 0 }

func (s accessSet) types() (types []sbi.AccessType) {
	for n, t := range accessTypes {
		if s.has(n) {
			types = append(types, t)
		}
	}
	return types
}

// A ue is a record, decoded.
type ue struct {
	// name is the SUPI. A session that N4 gives none, and that no API session
	// claims, is a ue of its own under anonymousName.
	name string
	gpsi sbi.GPSI

	declared         bool // an AMF has put it, so only an AMF deletes it
	roaming          bool
	supportsUsage    bool
	supportsValidity bool
	hasConfigured    bool // the AMF gave a configured NSSAI
	owedUpdate       bool // one was put off until it connects

	// registered is empty for a UE whose allowed NSSAI is inferred from N4.
	registered accessSet
	idle       accessSet // within registered

	members  []member
	sessions []pdu
	legs     []leg
	// generation is the Machine's when the legs were seen.
	generation uint64

	notes []note // not stored: decisions of this operation that await their events
}

// A member is a UE's relation to one slice.
type member struct {
	id sbi.SNSSAI
	// homes are the home network's slices that it serves, in order, if the AMF gave a mapping.
	homes []sbi.SNSSAI
	own   string // the UE's Terms as JSON, or empty

	configured, isDefault, pending bool
	// denied says that a revocation has named this S-NSSAI, which it does as a home
	// slice. revoked says that all the home slices that it serves are denied.
	denied, revoked bool
	// closed and gone are the slice's state as last acted on.
	closed, gone bool
	// While closed, allowed is what comes back with the slice: see usable.
	allowed accessSet
	partial accessSet // of allowed
	unseen  accessSet // of allowed: where it has sessions that may be alive, and are no longer followed
	// wentIdle is where its last session went for inactivity, until it is removed for that.
	wentIdle accessSet

	// Deadlines on the steady clock. Zero is none.
	deregisterAt [len(accessTypes)]time.Duration
	graceEnds    time.Duration

	// What a supporting UE was last told, or zero if it need not know.
	toldTimer, toldValidity uint32
	notice                  notice // of its own validity
}

// A pdu is a session that the API told of.
type pdu struct {
	id        sbi.PDUSessionID
	slice     sbi.SNSSAI
	home      sbi.SNSSAI // zero if the AMF does not say
	accesses  accessSet
	emergency bool
	// entryGone and anchorGone say which ends of its path N4 has removed since a part was last added.
	entryGone, anchorGone bool
	dnn                   string
	address               netip.Addr
	contextURI            string
	statusURI             string
	due                   sbi.Cause // its release has been requested
}

// A leg is a session on N4: a PDU session's part on one UPF.
type leg struct {
	ref            session.Ref
	slice          sbi.SNSSAI // zero if N4 does not say
	accesses       accessSet
	emergency      bool
	anonymous      bool // N4 gave no SUPI
	ended          bool // the AMF has ended it, and N4 has yet to
	branch         bool // its access side is another UPF
	intermediate   bool // its core side is another UPF
	dnn            string
	v4, v6         netip.Addr
	upf, smf       netip.Addr
	upSEID, cpSEID pfcp.SEID
	due            sbi.Cause
	// timer is one more than the seconds of its own inactivity timer, or zero.
	timer uint64
}

func (u *ue) anonymous() bool { return u.name[0] == 0 }

// supi returns "" for an anonymous ue.
func (u *ue) supi() sbi.SUPI {
	if u.anonymous() {
		return ""
	}
	return sbi.SUPI(u.name)
}

// followed reports whether all of the UE's N4 sessions matter, whatever their slices.
func (u *ue) followed() bool { return u.declared || len(u.sessions) > 0 || u.revocations() > 0 }

func (u *ue) revocations() (n int) {
	for i := range u.members {
		if u.members[i].denied {
			n++
		}
	}
	return n
}

// visible reports whether there is more to the UE than legs that wait to go.
func (u *ue) visible() bool {
	return u.declared || len(u.members) > 0 || slices.ContainsFunc(u.legs, func(l leg) bool { return !l.ended })
}

func (u *ue) connected() bool { return u.registered&^u.idle != 0 }

// find returns nil if the UE has nothing to do with the slice.
func (u *ue) find(id sbi.SNSSAI) *member {
	for i := range u.members {
		if u.members[i].id == id {
			return &u.members[i]
		}
	}
	return nil
}

// member finds or adds one. Adding moves the others.
func (u *ue) member(id sbi.SNSSAI) *member {
	if e := u.find(id); e != nil {
		return e
	}
	u.members = append(u.members, member{id: id})
	return &u.members[len(u.members)-1]
}

func (u *ue) session(id sbi.PDUSessionID) *pdu {
	for i := range u.sessions {
		if u.sessions[i].id == id {
			return &u.sessions[i]
		}
	}
	return nil
}

func (u *ue) leg(ref session.Ref) *leg {
	for i := range u.legs {
		if u.legs[i].ref == ref {
			return &u.legs[i]
		}
	}
	return nil
}

// usable returns the accesses on which the slice is allowed or partially allowed now.
func (e *member) usable() accessSet {
	if e.closed {
		return 0
	}
	return e.allowed
}

// subscribed reports whether the slice counts as part of the configured NSSAI.
func (u *ue) subscribed(e *member) bool { return e.configured || !u.hasConfigured }

// used returns the accesses on which the UE is known to have a session on the slice.
func (u *ue) used(id sbi.SNSSAI) (set accessSet) {
	for i := range u.sessions {
		if s := &u.sessions[i]; s.slice == id {
			set |= s.accesses
		}
	}
	for i := range u.legs {
		if l := &u.legs[i]; l.slice == id && u.alone(l) {
			set |= l.accesses
		}
	}
	return set
}

// doubtful returns the accesses on which any slice may be in use: the UE has a
// session there whose slice is unknown, or has more sessions than are held.
func (u *ue) doubtful() accessSet {
	if len(u.legs) == MaxSessions {
		return allAccesses
	}
	return u.used(sbi.SNSSAI{})
}

// allows returns the slices that are allowed or partially allowed on all of these accesses.
func (u *ue) allows(on accessSet) []sbi.SNSSAI {
	list := []sbi.SNSSAI{}
	for i := range u.members {
		if e := &u.members[i]; e.usable()&on == on {
			list = append(list, e.id)
		}
	}
	return list
}

// access describes the UE on accessTypes[n].
func (u *ue) access(n int) sbi.Access {
	a := sbi.Access{AllowedNSSAI: []sbi.SNSSAI{}}
	for i := range u.members {
		switch e := &u.members[i]; {
		case !e.usable().has(n):
		case e.partial.has(n):
			a.PartiallyAllowedNSSAI = append(a.PartiallyAllowedNSSAI, e.id)
		default:
			a.AllowedNSSAI = append(a.AllowedNSSAI, e.id)
		}
	}
	switch {
	case u.idle.has(n):
		a.CMState = sbi.Idle
	case u.registered.has(n):
		a.CMState = sbi.Connected
	}
	return a
}
