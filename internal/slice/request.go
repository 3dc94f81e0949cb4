package slice

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

const (
	// MaxSessions bounds one UE's sessions from the API, and again those from N4.
	MaxSessions = 64

	maxIdentity    = 256 // bytes of a SUPI or a GPSI
	maxRevocations = 64  // of one UE
)

// UE is what an AMF says of a subscriber.
type UE struct {
	GPSI                 sbi.GPSI     `json:"gpsi,omitempty" maxLength:"256"`
	Roaming              bool         `json:"roaming,omitempty" doc:"No slice's inactivity or deregistration timer applies to a roaming UE."`
	SupportsUsageControl bool         `json:"supportsUsageControl,omitempty"`
	SupportsValidity     bool         `json:"supportsValidity,omitempty"`
	ConfiguredNSSAI      []sbi.SNSSAI `json:"configuredNssai,omitzero" maxItems:"16" doc:"If given, only these slices can be on demand."`
	DefaultNSSAI         []sbi.SNSSAI `json:"defaultNssai,omitempty" maxItems:"16" doc:"What to allow when the UE has no slice left."`
	MappingOfNSSAI       []Mapping    `json:"mappingOfNssai,omitempty" maxItems:"16" doc:"A slice is closed or revoked while all its home slices are."`
	PendingNSSAI         []sbi.SNSSAI `json:"pendingNssai,omitempty" maxItems:"16" doc:"Slices that await their authentication. While there are any, the UE gets no fallback."`
	Slices               []OwnTerms   `json:"slices,omitempty" maxItems:"48" doc:"The UE's own settings, one entry for each slice and source."`

	Accesses map[sbi.AccessType]sbi.Access `json:"accesses,omitempty" doc:"By 3GPP_ACCESS or NON_3GPP_ACCESS. The UE is deregistered from one that is left out."`
}

// Mapping names the home network's slice behind a serving one (TS 29.531).
type Mapping struct {
	Serving sbi.SNSSAI `json:"servingSnssai"`
	Home    sbi.SNSSAI `json:"homeSnssai"`
}

// OwnTerms are what one source says of one UE on a slice.
type OwnTerms struct {
	SNSSAI sbi.SNSSAI `json:"snssai"`
	Source Source     `json:"source,omitempty" enum:"LOCAL,PCF,UDM"`
	Terms
}

// Session is what an AMF says of a PDU session.
type Session struct {
	SNSSAI      sbi.SNSSAI       `json:"snssai"`
	HomeSNSSAI  sbi.SNSSAI       `json:"hplmnSnssai,omitzero" doc:"Its home slice, where the serving slice stands for several."`
	AccessTypes []sbi.AccessType `json:"accessTypes" minItems:"1" maxItems:"2" enum:"3GPP_ACCESS,NON_3GPP_ACCESS" doc:"Both for an MA PDU session."`
	DNN         string           `json:"dnn,omitempty" maxLength:"100"`
	UEAddress   netip.Addr       `json:"ueAddress,omitzero" doc:"An IPv4 address, or any IPv6 address in the UE's /64."`
	Emergency   bool             `json:"emergency,omitempty"`
	ContextURI  string           `json:"smContextUri,omitempty" maxLength:"1024"`
	StatusURI   string           `json:"smContextStatusUri,omitempty" maxLength:"1024"`
}

// NumberedSession is a Session with its ID.
type NumberedSession struct {
	ID sbi.PDUSessionID `json:"pduSessionId" maximum:"255"`
	Session
}

// Snapshot is all that an AMF holds of a UE.
type Snapshot struct {
	SUPI sbi.SUPI `json:"supi" maxLength:"256"`
	UE
	Sessions []NumberedSession `json:"sessions,omitempty" maxItems:"64" doc:"Sessions that are left out have ended."`
}

// Batch is an AMF's resynchronisation. It states facts, so a session on a slice
// that is not allowed is taken, and released if that is due.
type Batch struct {
	UEs    []Snapshot `json:"ues,omitempty" maxItems:"1000"`
	Delete []sbi.SUPI `json:"delete,omitempty" maxItems:"1000" doc:"UEs to forget first. They need not exist."`
}

// Validate returns the only errors that Machine.Sync can.
func (b *Batch) Validate() error {
	for i := range b.UEs {
		if err := b.UEs[i].validate(); err != nil {
			return Errorf(Invalid, "entry %d of ues: %v", i+1, err)
		}
	}
	for i, supi := range b.Delete {
		if err := validateIdentity("supi", supi); err != nil {
			return Errorf(Invalid, "entry %d of delete: %v", i+1, err)
		}
	}
	return nil
}

// Revocation withdraws a UE's authorisation for a slice of its home network.
// The SUPI, if given, decides which UE.
type Revocation struct {
	SUPI   sbi.SUPI   `json:"supi,omitempty" maxLength:"256"`
	GPSI   sbi.GPSI   `json:"gpsi,omitempty" maxLength:"256"`
	SNSSAI sbi.SNSSAI `json:"snssai"`
}

// ErrorKind says why a request was refused.
type ErrorKind string

// The kinds of Error.
const (
	Invalid     ErrorKind = "invalid"
	NotFound    ErrorKind = "not-found"
	NotAllowed  ErrorKind = "not-allowed" // the slice is not in the UE's allowed NSSAI
	NoSpace     ErrorKind = "no-space"    // the disk is full
	Unavailable ErrorKind = "unavailable" // try again
)

// Error is the refusal of a request, which has changed nothing.
type Error struct {
	Kind   ErrorKind `json:"kind"`
	Detail string    `json:"detail"`
	// AllowedNSSAI is set for NotAllowed: what the UE may use on the session's accesses.
	AllowedNSSAI []sbi.SNSSAI `json:"allowedNssai,omitzero"`
}

func (e *Error) Error() string { return e.Detail }

// Errorf returns an *Error.
func Errorf(kind ErrorKind, format string, args ...any) error {
	return &Error{Kind: kind, Detail: fmt.Sprintf(format, args...)}
}

// invalid returns the first of errs as an *Error, or nil.
func invalid(errs ...error) error {
	if err := cmp.Or(errs...); err != nil {
		return &Error{Kind: Invalid, Detail: err.Error()}
	}
	return nil
}

var errNoSNSSAI = errors.New(`snssai is missing: give one, such as {"sst":1}`)

func validateSNSSAI(id sbi.SNSSAI) error {
	if id.IsZero() {
		return errNoSNSSAI
	}
	return nil
}

func isIdentity(id string) bool {
	return id != "" && len(id) <= maxIdentity && utf8.ValidString(id) && !strings.ContainsFunc(id, unicode.IsControl)
}

func validateIdentity[T ~string](field string, id T) error {
	if !isIdentity(string(id)) {
		return fmt.Errorf("the %s must be 1 to %d bytes of printable text", field, maxIdentity)
	}
	return nil
}

func validateAccessType(t sbi.AccessType) error {
	if accessOf(t) == 0 {
		return fmt.Errorf("access type %q is unknown: write %s or %s", t, sbi.Access3GPP, sbi.AccessNon3GPP)
	}
	return nil
}

func (u *UE) validate() error {
	err := cmp.Or(validateNSSAI("configuredNssai", u.ConfiguredNSSAI), validateNSSAI("defaultNssai", u.DefaultNSSAI),
		validateNSSAI("pendingNssai", u.PendingNSSAI))
	if u.GPSI != "" {
		err = cmp.Or(err, validateIdentity("gpsi", u.GPSI))
	}
	for t, a := range u.Accesses {
		err = cmp.Or(err, validateAccessType(t),
			validateNSSAI("allowedNssai", a.AllowedNSSAI), validateNSSAI("partiallyAllowedNssai", a.PartiallyAllowedNSSAI))
	}
	for _, m := range u.MappingOfNSSAI {
		if m.Serving.IsZero() || m.Home.IsZero() {
			return errors.New("an entry of mappingOfNssai is incomplete: give servingSnssai and homeSnssai")
		}
	}
	for i, own := range u.Slices {
		if err := cmp.Or(validateSNSSAI(own.SNSSAI), own.Source.validate(), own.validate()); err != nil {
			return fmt.Errorf("entry %d of slices: %w", i+1, err)
		}
		for _, other := range u.Slices[:i] {
			if other.SNSSAI == own.SNSSAI && other.Source.rank() == own.Source.rank() {
				return fmt.Errorf("slices has %s twice for one source: merge the entries", own.SNSSAI)
			}
		}
	}
	return err
}

func (s *Session) validate() error {
	if len(s.AccessTypes) == 0 {
		return fmt.Errorf("accessTypes is empty: give %s, %s or both", sbi.Access3GPP, sbi.AccessNon3GPP)
	}
	err := validateSNSSAI(s.SNSSAI)
	for _, t := range s.AccessTypes {
		err = cmp.Or(err, validateAccessType(t))
	}
	return err
}

func (s *Snapshot) validate() error {
	err := cmp.Or(validateIdentity("supi", s.SUPI), s.UE.validate())
	if len(s.Sessions) > MaxSessions {
		return fmt.Errorf("%d sessions are too many: give at most %d", len(s.Sessions), MaxSessions)
	}
	var seen [256]bool
	for i := range s.Sessions {
		id := s.Sessions[i].ID
		if seen[id] {
			return fmt.Errorf("pduSessionId %d is listed twice: give each session once", id)
		}
		seen[id] = true
		err = cmp.Or(err, s.Sessions[i].validate())
	}
	return err
}
