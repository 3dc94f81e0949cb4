package host

import "github.com/idlewheel/idlewheel/internal/session"

// Notice is a lasting fault of the host, for the operator.
type Notice struct {
	Check, Found, Remedy string
	// Reason is what sessions are unwatched for because of it. If it is set, the
	// notice matters only while some are.
	Reason session.Reason
}

// unwatchedNotice tells of a fault that leaves sessions unwatched for a reason.
func unwatchedNotice(check, found string, reason session.Reason) Notice {
	return Notice{Check: check, Found: found, Remedy: reason.Remedy(), Reason: reason}
}
