package event

import "github.com/idlewheel/idlewheel/internal/sbi"

// Slice holds the fields that only the slice timers' events have.
type Slice struct {
	AccessType sbi.AccessType `json:"accessType,omitempty"`
	Cause      sbi.Cause      `json:"cause,omitempty"`
}
