package pfcp_test

import (
	"encoding/hex"
	"fmt"
	"log"
	"net/netip"

	"github.com/idlewheel/idlewheel/pfcp"
)

func ExampleFollower() {
	follower, err := pfcp.NewFollower(pfcp.FollowerConfig{
		MaxSessions: 1000,
		OnChange: func(c pfcp.Change) {
			if c.Kind == pfcp.Established {
				for tunnel, local := range c.Session.Tunnels() {
					fmt.Println("session", c.Session.UPSEID, "has the tunnel", tunnel, "local:", local)
				}
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}

	// A Session Establishment Request with one PDR, and the UPF's response.
	smf, upf := netip.MustParseAddrPort("192.0.2.4:8805"), netip.MustParseAddrPort("192.0.2.7:8805")
	request, _ := hex.DecodeString("2132003d" + "0000000000000000" + "00000100" +
		"0039000d0200000000000006cec0000204" + // CP F-SEID
		"0001001c" + "003800020001" + "00020012" + "0014000100" + "00150009010000002ac6336407") // Create PDR
	response, _ := hex.DecodeString("21330022" + "00000000000006ce" + "00000100" +
		"0013000101" + // Cause: accepted
		"0039000d020000000000000906c0000207") // UP F-SEID
	follower.Observe(pfcp.Datagram{Src: smf, Dst: upf, Origin: pfcp.Received, Payload: request})
	follower.Observe(pfcp.Datagram{Src: upf, Dst: smf, Origin: pfcp.Sent, Payload: response})
	// Output: session 0x906 has the tunnel {198.51.100.7 42} local: true
}
