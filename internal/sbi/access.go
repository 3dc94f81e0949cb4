package sbi

// CMState says whether a UE has a signalling connection on an access.
type CMState string

// The two states.
const (
	Connected CMState = "CONNECTED"
	Idle      CMState = "IDLE"
)

// Access is a UE's registration on one access type.
type Access struct {
	AllowedNSSAI          []SNSSAI `json:"allowedNssai" required:"false" maxItems:"16"`
	PartiallyAllowedNSSAI []SNSSAI `json:"partiallyAllowedNssai,omitempty" maxItems:"16"`
	CMState               CMState  `json:"cmState,omitempty" enum:"CONNECTED,IDLE" doc:"CONNECTED by default."`
}
