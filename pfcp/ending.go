package pfcp

// Ending says why a session has ended. Its values are stored.
type Ending uint8

// The endings.
const (
	// Deleted means that the SMF deleted the session.
	Deleted Ending = iota + 1
	// SMFRestarted and UPFRestarted mean that a peer has lost all its sessions.
	SMFRestarted
	UPFRestarted
	// AssociationReleased means that the two peers have parted.
	AssociationReleased
	// SetDeleted means that a peer deleted a set of sessions by its FQ-CSID.
	SetDeleted
	// Replaced means that a new session has taken one of this session's SEIDs.
	Replaced
	// UnknownToUPF means that the UPF answered that it has no such session.
	UnknownToUPF
	// DeletedByUPF means that the UPF reported that it had deleted the session.
	DeletedByUPF
	// Forgotten and AgedOut are not N4's doing: see Follower.Forget.
	Forgotten
	AgedOut
)

var endings = [...]string{
	Deleted:             "deleted",
	SMFRestarted:        "smf-restarted",
	UPFRestarted:        "upf-restarted",
	AssociationReleased: "association-released",
	SetDeleted:          "set-deleted",
	Replaced:            "replaced",
	UnknownToUPF:        "unknown-to-upf",
	DeletedByUPF:        "deleted-by-upf",
	Forgotten:           "forgotten",
	AgedOut:             "aged-out",
}

// String returns a name such as "smf-restarted", and "" for the zero Ending.
func (e Ending) String() string {
	if int(e) >= len(endings) {
		return ""
	}
	return endings[e]
}
