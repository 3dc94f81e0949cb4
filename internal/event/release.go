package event

// The events that end a release.
const (
	SessionReleaseCompleted Type = "session.release-completed"
	SessionReleaseFailed    Type = "session.release-failed"
	// SessionReleaseRehearsed says that a dry run would have released the session.
	SessionReleaseRehearsed Type = "session.release-dry-run"
)

// Party is one of those that hold a part of a PDU session.
type Party string

// The parties.
const (
	UE  Party = "ue"
	GNB Party = "gnb"
	AMF Party = "amf"
	SMF Party = "smf"
	UPF Party = "upf"
)

// Everyone returns all the parties.
func Everyone() []Party { return []Party{UE, GNB, AMF, SMF, UPF} }
