/* The UPF's addresses: on its own host, all that the host has. */
#pragma once

#include "base.h"

/* bits counts the version too. */
struct prefix {
	__u32 bits;
	__u32 version;
	struct address address;
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct prefix);
	__type(value, __u8);
} local SEC(".maps");

static __always_inline bool is_local(const struct address *address, bool ipv6)
{
	struct prefix key = {
		.bits = 8 * (sizeof(key.version) + sizeof(key.address)),
		.version = ipv6 ? 6 : 4,
		.address = *address,
	};

	return bpf_map_lookup_elem(&local, &key);
}
