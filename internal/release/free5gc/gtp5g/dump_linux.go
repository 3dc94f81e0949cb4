package gtp5g

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/pfcp"
)

// The module's commands.
const (
	getPDR = 7
	getFAR = 8
)

// Sessions returns the sessions of the calling thread's network namespace. One
// that changes meanwhile may be left out. It needs CAP_NET_ADMIN.
func Sessions() ([]pfcp.Adoption, error) {
	// To ask for the family by its name would make the kernel load the module.
	families, err := netlink.GenlFamilyList()
	if err != nil {
		return nil, fmt.Errorf("look for gtp5g: %w", err)
	}
	at := slices.IndexFunc(families, func(f *netlink.GenlFamily) bool { return f.Name == "gtp5g" })
	if at < 0 {
		return nil, ErrAbsent
	}
	rules := table{}
	if err := dump(families[at].ID, getPDR, rules.addPDR); err != nil {
		return nil, fmt.Errorf("read gtp5g's PDRs: %w", err)
	}
	if err := dump(families[at].ID, getFAR, rules.addFAR); err != nil {
		return nil, fmt.Errorf("read gtp5g's FARs: %w", err)
	}
	return rules.sessions(), nil
}

// dump reads the socket itself: the module does not mark its answers with
// NLM_F_MULTI, so the library would stop after the first rule.
func dump(family uint16, command uint8, add func(attributes []byte) error) error {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_GENERIC)
	if err != nil {
		return err
	}
	defer socket.Close()
	if err := socket.SetReceiveTimeout(&unix.Timeval{Sec: 10}); err != nil {
		return err
	}
	request := nl.NewNetlinkRequest(int(family), unix.NLM_F_DUMP)
	request.AddRawData([]byte{command, 0, 0, 0})
	if err := socket.Send(request); err != nil {
		return err
	}
	for {
		messages, _, err := socket.Receive()
		if err != nil {
			return err
		}
		for _, m := range messages {
			if len(m.Data) < unix.GENL_HDRLEN {
				return errMalformed
			}
			if m.Header.Type == unix.NLMSG_DONE || m.Header.Type == unix.NLMSG_ERROR {
				return outcome(m.Data)
			}
			if err := add(m.Data[unix.GENL_HDRLEN:]); err != nil {
				return err
			}
		}
	}
}

// outcome reads the negative errno with which a dump's last message starts.
func outcome(last []byte) error {
	if code := int32(binary.NativeEndian.Uint32(last)); code < 0 {
		return unix.Errno(-code)
	}
	return nil
}
