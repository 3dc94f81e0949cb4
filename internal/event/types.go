package event

// Types lists every type of event.
var Types = []Type{
	SessionEstablished, SessionNamed, SessionIdle, SessionReleased, SessionOrphaned, SessionReleaseRequested,
	SliceDeregistered, SliceClosing, SliceUnavailable, SliceAvailable, SliceRevoked, UEUpdateDue,
	SessionReleaseCompleted, SessionReleaseFailed, SessionReleaseRehearsed,
}
