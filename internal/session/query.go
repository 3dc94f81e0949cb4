package session

import (
	"cmp"
	"encoding/binary"
	"iter"
	"slices"
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/pfcp"
)

// This file is the Core's side of Service.

func refOf(s *pfcp.Session) Ref { return Ref(s.Generation)<<32 | Ref(s.ID) }

func (c *Core) find(ref Ref, s *pfcp.Session) bool {
	return c.follower.Session(pfcp.SessionID(ref), s) && refOf(s) == ref
}

var accessTypes = [...][]sbi.AccessType{
	pfcp.Access3GPP:                      {sbi.Access3GPP},
	pfcp.AccessNon3GPP:                   {sbi.AccessNon3GPP},
	pfcp.Access3GPP | pfcp.AccessNon3GPP: {sbi.Access3GPP, sbi.AccessNon3GPP},
}

func (c *Core) info(s *pfcp.Session, v *verdict, now time.Duration) Info {
	c.supi = s.AppendSUPI(c.supi[:0])
	return Info{
		Identity: Identity{
			Ref: refOf(s), UPF: s.UPF.Addr(), SMF: s.SMF, UPSEID: s.UPSEID, CPSEID: s.CPSEID,
			SUPI: sbi.SUPI(c.supi), SNSSAI: c.policy.sliceOf(s), DNN: s.DNN, NetworkInstance: instanceOf(s),
			UEAddress: s.UEAddress, UEPrefix: s.UEPrefix, Accesses: accessTypes[s.Access], Emergency: isEmergency(s), Branch: s.Branch,
			Intermediate: s.Intermediate, Restored: s.Restored, Context: s.Context,
		},
		State: v.state(), Unwatched: v.reason, Timer: v.value, TimerSource: v.source, TimerRule: v.rule,
		Idle: max(now-v.last, 0), Age: max(now-v.born, 0), Reassociated: s.Reassociated,
	}
}

func (info *Info) setTunnels(s *pfcp.Session) {
	for tunnel, local := range s.Tunnels() {
		if local {
			info.Local = append(info.Local, tunnel)
		} else {
			info.Peers = append(info.Peers, tunnel)
		}
	}
}

// Sessions returns one page of the sessions that match. It changes nothing, and
// looks at a bounded number of sessions.
func (c *Core) Sessions(now time.Duration, q Query) Page {
	const scanned = 8 * MaxPage
	if q.Limit <= 0 || q.Limit > MaxPage {
		q.Limit = MaxPage
	}
	q.DNN = sbi.CanonicalDNN(q.DNN)
	page, s, looked := Page{Seq: c.LastChange()}, &c.session, 0
	for id := range c.candidates(&q) {
		if len(page.Sessions) == q.Limit || looked == scanned {
			page.Next = Cursor(id)
			break
		}
		looked++
		if !c.follower.Session(id, s) || !c.matches(s, &q) {
			continue
		}
		if v := c.judge(s, c.timers[id], now); (q.State == "" || q.State == v.state()) && max(now-v.last, 0) >= q.MinIdle {
			info := c.info(s, &v, now)
			if q.WithTunnels {
				info.setTunnels(s)
			}
			page.Sessions = append(page.Sessions, info)
		}
	}
	return page
}

// candidates yields, in rising order from q.From, the ids that may match q.
func (c *Core) candidates(q *Query) iter.Seq[pfcp.SessionID] {
	from := pfcp.SessionID(q.From)
	var ids []pfcp.SessionID
	switch {
	case q.Ref != 0:
		ids = append(ids, pfcp.SessionID(q.Ref))
	case q.UEAddress.IsValid():
		ids = slices.Sorted(c.follower.WithUEAddress(q.UEAddress))
	case q.SUPI != "":
		ids = slices.Sorted(c.follower.WithSUPI(string(q.SUPI)))
	default:
		return between(from, c.follower.Limit())
	}
	start, _ := slices.BinarySearch(ids, from)
	return slices.Values(ids[start:])
}

func (c *Core) matches(s *pfcp.Session, q *Query) bool {
	if q.SUPI != "" {
		c.supi = s.AppendSUPI(c.supi[:0])
		if sbi.SUPI(c.supi) != q.SUPI {
			return false
		}
	}
	return (q.Ref == 0 || q.Ref == refOf(s)) &&
		(q.SEID == 0 || q.SEID == s.UPSEID || q.SEID == s.CPSEID) &&
		(!q.Unnamed || !hasSUPI(s)) &&
		(q.SNSSAI.IsZero() || q.SNSSAI == c.policy.sliceOf(s)) &&
		(q.DNN == "" || q.DNN == cmp.Or(s.DNN, instanceOf(s)))
}

// ReportDue has a report sent for each session, whether it is idle or not.
func (c *Core) ReportDue(now time.Duration, refs ...Ref) {
	for _, ref := range refs {
		if s := &c.session; c.sends() && c.find(ref, s) {
			t := c.timers[s.ID]
			t.flags |= forced
			if c.restoring {
				c.store(s.ID, t)
			} else {
				c.review(s, t, now)
			}
			c.mem.Commit()
		}
	}
}

// Types of the vendor IEs in a Node Report. docs/smf.md has their layout.
const (
	ieSlice = 32768 + iota
	ieSUPI
	ieAccess
)

// ReportNode has a Node Report sent to each SMF.
func (c *Core) ReportNode(report SliceReport) error {
	if !c.sends() {
		return nil
	}
	list := []pfcp.VendorIE{{Type: ieSlice, Value: binary.BigEndian.AppendUint32(nil, uint32(report.SNSSAI.SST())<<24|report.SNSSAI.SD())}}
	if report.SUPI != "" {
		list = append(list, pfcp.VendorIE{Type: ieSUPI, Value: []byte(report.SUPI)})
	}
	switch report.Access {
	case sbi.Access3GPP:
		list = append(list, pfcp.VendorIE{Type: ieAccess, Value: []byte{1}})
	case sbi.AccessNon3GPP:
		list = append(list, pfcp.VendorIE{Type: ieAccess, Value: []byte{2}})
	}
	return c.reporter.RequestNode(pfcp.VendorReport{EnterpriseID: report.EnterpriseID, Type: uint8(report.Kind), IEs: list})
}
