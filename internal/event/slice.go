package event

import (
	"time"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// The events that the slice timers give.
const (
	SessionReleaseRequested Type = "session.release-requested"
	SliceDeregistered       Type = "slice.deregistered"
	SliceClosing            Type = "slice.closing"
	SliceUnavailable        Type = "slice.unavailable"
	SliceAvailable          Type = "slice.available"
	SliceRevoked            Type = "slice.revoked"
	UEUpdateDue             Type = "ue.update-due"
)

// Slice holds the fields that only the slice timers' events have.
type Slice struct {
	AccessType sbi.AccessType `json:"accessType,omitempty"`

	PDUSessionID *sbi.PDUSessionID `json:"pduSessionId,omitempty"`
	Cause        sbi.Cause         `json:"cause,omitempty"`
	Procedure    Procedure         `json:"procedure,omitempty"`

	// Step is where a release was given up, and HeldBy who may still hold the session.
	Step   string  `json:"step,omitempty"`
	HeldBy []Party `json:"heldBy,omitempty"`

	// Until is when a window closes, or when a closed slice opens again.
	Until time.Time `json:"until,omitzero"`
	// Permanent says that a closed slice will not open again.
	Permanent bool `json:"permanent,omitempty"`

	Reason      Reason      `json:"reason,omitempty"`
	Signalling  Signalling  `json:"signalling,omitempty"`
	RejectCause RejectCause `json:"rejectCause,omitempty"`
	// GracePeriod is in seconds from this event.
	GracePeriod uint32 `json:"gracePeriod,omitempty"`
	// ConfiguredNSSAI is set only if the event changed it.
	ConfiguredNSSAI []sbi.SNSSAI `json:"configuredNssai,omitzero"`
	// Accesses is the UE's state after the event.
	Accesses map[sbi.AccessType]Access `json:"accesses,omitempty"`
}

// Access is a UE's state on an access that it is registered on.
type Access struct {
	sbi.Access
	Fallback Fallback `json:"fallback,omitempty"`
}

// Procedure is the Nsmf_PDUSession operation that releases a session.
type Procedure string

// The procedures of TS 23.502 4.3.4.2.
const (
	UpdateSMContext  Procedure = "UPDATE_SM_CONTEXT"  // step 1f: NAS must reach the UE
	ReleaseSMContext Procedure = "RELEASE_SM_CONTEXT" // step 1c: no NAS and no paging
)

// Reason says why a UE is due an update.
type Reason string

// The reasons.
const (
	ReasonUnavailable     Reason = "SLICE_UNAVAILABLE"
	ReasonAvailable       Reason = "SLICE_AVAILABLE"
	ReasonAuthorized      Reason = "SLICE_AUTHORIZED"
	ReasonTimerChanged    Reason = "TIMER_CHANGED"
	ReasonValidityChanged Reason = "VALIDITY_CHANGED"
	ReasonConnected       Reason = "UE_CONNECTED" // an update that was put off
)

// Signalling is what an AMF owes the UE.
type Signalling string

// The kinds of signalling.
const (
	NoSignalling        Signalling = "NONE" // the UE makes the same change by itself
	ConfigurationUpdate Signalling = "CONFIGURATION_UPDATE"
	Deferred            Signalling = "DEFERRED" // until the UE connects
)

// Fallback is what happens on an access where a UE has no slice left.
type Fallback string

// The fallbacks of TS 23.501 5.15.16.
const (
	DefaultSlice           Fallback = "DEFAULT_SLICE"
	ImplicitDeregistration Fallback = "IMPLICIT_DEREGISTRATION"
	NetworkDeregistration  Fallback = "NETWORK_DEREGISTRATION"
)

// RejectCause is why a slice is in a UE's rejected NSSAI (TS 24.501 9.11.3.46).
type RejectCause string

// The causes.
const (
	RejectedInPLMN RejectCause = "NOT_AVAILABLE_IN_PLMN"
	RejectedInArea RejectCause = "NOT_AVAILABLE_IN_REGISTRATION_AREA"
	RejectedNSSAA  RejectCause = "FAILED_OR_REVOKED_NSSAA"
)
