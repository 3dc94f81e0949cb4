/* A tunnel's key is its address's key, exclusive-or its TEID. */
#pragma once

#include "base.h"

static __always_inline __u64 ipv4_key(__be32 addr)
{
	return (__u64)addr << 32;
}

#define XXH_PRIME1 0x9e3779b185ebca87
#define XXH_PRIME2 0xc2b2ae3d27d4eb4f
#define XXH_PRIME3 0x165667b19e3779f9
#define XXH_PRIME4 0x85ebca77c2b2ae63
#define XXH_PRIME5 0x27d4eb2f165667c5

static __always_inline __u64 rotate(__u64 x, int bits)
{
	return x << bits | x >> (64 - bits);
}

/* ipv6_key is XXH64, with seed 0, of the 16 octets of the address. */
static __always_inline __u64 ipv6_key(const struct address *addr)
{
	__u64 h = XXH_PRIME5 + sizeof(*addr);

#pragma unroll
	for (int i = 0; i < 2; i++) {
		h ^= rotate(addr->half[i] * XXH_PRIME2, 31) * XXH_PRIME1;
		h = rotate(h, 27) * XXH_PRIME1 + XXH_PRIME4;
	}
	h = (h ^ h >> 33) * XXH_PRIME2;
	h = (h ^ h >> 29) * XXH_PRIME3;
	return h ^ h >> 32;
}
