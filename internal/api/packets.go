package api

import "time"

// unknownWindow is how far back PacketCounts.UnknownSessions looks.
const unknownWindow = 10 * time.Minute

// PacketCounts are the kernel programs' totals, which outlive the process. A
// packet counts at each hook that it passes.
type PacketCounts struct {
	GPDUs    uint64 `json:"gpdus" doc:"G-PDUs with a payload"`
	Unknown  uint64 `json:"unknownTunnel" doc:"Of those, the ones on a tunnel of no known session"`
	Unparsed uint64 `json:"unparsed" doc:"Packets whose headers ended before showing a tunnel"`
	Tapped   uint64 `json:"n4Tapped" doc:"N4 datagrams and fragments put into the ring"`
	Taken    uint64 `json:"responsesTaken" doc:"Responses to idlewheel that were kept from the UPF"`
	Lost     uint64 `json:"n4Lost" doc:"N4 datagrams and fragments that the ring had no room for"`

	UnknownSessions int `json:"unknownSessions" doc:"Uplink tunnels that N4 never named, with a G-PDU in the last 10 minutes: a lower bound on the sessions older than the first start"`
}
