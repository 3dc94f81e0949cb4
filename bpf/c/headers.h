/* The headers on the wire, as far as the programs read them. */
#pragma once

#include "base.h"

/* Unlike struct ethhdr this is not packed, so its type takes one load. */
struct ethernet {
	__u8 addresses[2 * ETH_ALEN];
	__be16 type;
};

struct ipv4 {
	__u8 version_length;
	__u8 tos;
	__be16 total;
	__be16 id;
	__be16 fragment;
	__u8 ttl;
	__u8 protocol;
	__be16 checksum;
	__be32 src, dst;
};

#define IPV4_PLAIN 0x45 /* version 4, no options */
#define IPV4_MORE 0x2000
#define IPV4_OFFSET 0x1fff

struct ipv6 {
	__u8 version_class;
	__u8 flow[3];
	__be16 length;
	__u8 next;
	__u8 hops;
	struct address src, dst;
};

/* The first eight octets of any IPv6 extension header, and of AH. */
struct extension {
	__u8 next;
	__u8 length;
	union {
		__be16 fragment;
		struct {
			__u8 routing_type;
			__u8 segments_left;
		};
	};
	__be32 id;
};

#define IPV6_MORE 0x0001
#define IPV6_OFFSET 0xfff8
#define ROUTING_MOBILE 2
#define ROUTING_SEGMENTS 4

static __always_inline bool is_extension(__u8 protocol, bool ipv6)
{
	if (protocol == IPPROTO_AH)
		return true;
	return ipv6 && (protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
			protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_DSTOPTS);
}

struct udp {
	__be16 src, dst;
	__be16 length;
	__be16 checksum;
};

static __always_inline bool is_n4_port(__be16 port)
{
	return port == bpf_htons(PORT_PFCP) || port == other_n4_port;
}

static __always_inline bool is_n4(const struct udp *udp)
{
	return is_n4_port(udp->src) || is_n4_port(udp->dst);
}

/* TS 29.281 clause 5.1. */
struct gtpu {
	__u8 flags;
	__u8 type;
	__be16 length;
	__be32 teid;
};

#define GTPU_VERSION 0xf0
#define GTPU_VERSION_1 0x30 /* with the protocol type of GTP, not GTP' */
#define GTPU_HAS_NEXT 0x04
#define GTPU_HAS_OPTIONAL 0x07
#define GTPU_OPTIONAL 4 /* sequence number, N-PDU number, next extension type */
#define GTPU_GPDU 255
