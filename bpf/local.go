//go:build linux

package bpf

import (
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"
)

// SetLocal replaces the UPF's addresses: on its own host, all that the host has.
// They tell its packets from those that only pass. An address in both the old and the new set is never missing.
// Any one goroutine at a time may call it.
func (p *Probe) SetLocal(prefixes []netip.Prefix) error {
	local := p.collection.Maps[probeMapLocal]
	stale := map[probePrefix]bool{}
	var (
		key   probePrefix
		value uint8
	)
	entries := local.Iterate()
	for entries.Next(&key, &value) {
		stale[key] = true
	}
	if err := entries.Err(); err != nil {
		return fmt.Errorf("list the host's addresses: %w", err)
	}

	for _, prefix := range prefixes {
		if !prefix.IsValid() {
			return fmt.Errorf("add to the host's addresses: %v", prefix)
		}
		key := prefixKey(prefix)
		if _, known := stale[key]; !known {
			if err := local.Update(key, value, ebpf.UpdateAny); err != nil {
				return fmt.Errorf("add %v to the host's addresses, which may have %d prefixes: %w", prefix, local.MaxEntries(), err)
			}
		}
		stale[key] = false
	}
	for key, gone := range stale {
		if !gone {
			continue
		}
		if err := local.Delete(key); err != nil {
			return fmt.Errorf("remove %v from the host's addresses: %w", addrOf(key.Address.Half), err)
		}
	}
	return nil
}

func prefixKey(prefix netip.Prefix) probePrefix {
	const versionBits = 32
	addr := prefix.Masked().Addr()
	key := probePrefix{Bits: uint32(versionBits + 128 - addr.BitLen() + prefix.Bits()), Version: 6}
	if addr.Is4() {
		key.Version = 4
	}
	key.Address.Half = halves(addr)
	return key
}
