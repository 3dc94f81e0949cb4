package sbi

// GPSI is a subscriber's public identity, such as "msisdn-491700000007".
type GPSI string

// PDUSessionID tells one UE's sessions apart.
type PDUSessionID uint8

// AccessType is the kind of access network that a UE or a session uses.
type AccessType string

// The two access types.
const (
	Access3GPP    AccessType = "3GPP_ACCESS"
	AccessNon3GPP AccessType = "NON_3GPP_ACCESS"
)

// Cause is a reason to release a session, from TS 29.502's open enumeration.
type Cause string

// The causes that idlewheel gives.
const (
	CauseSliceInactivity    Cause = "REL_DUE_TO_SLICE_INACTIVITY"
	CauseSliceNotAvailable  Cause = "REL_DUE_TO_SLICE_NOT_AVAILABLE"
	CauseSliceNotAuthorized Cause = "REL_DUE_TO_SLICE_NOT_AUTHORIZED"
	// CauseUnspecified is that of an operator's order.
	CauseUnspecified Cause = "REL_DUE_TO_UNSPECIFIED_REASON"
)
