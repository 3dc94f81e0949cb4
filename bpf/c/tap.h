/* The N4 tap: which datagrams are this host's own, and what becomes of them. */
#pragma once

#include "ring.h"
#include "take.h"

#define LOOPBACK_INDEX 1 /* in every network namespace */
#define SOCK_DGRAM 2
#define AF_PACKET 17

/* The skb mark of idlewheel's own requests. */
const volatile __u32 own_mark;

/* bits counts the version too. */
struct prefix {
	__u32 bits;
	__u32 version;
	struct address address;
};

/* The host's addresses. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct prefix);
	__type(value, __u8);
} local SEC(".maps");

struct path {
	struct address src, dst;
};

#define NO_DATAGRAM (-1ULL)

/*
 * A later fragment shows no ports, and may overtake the first. So it is tapped
 * if its two addresses have spoken N4 before. The value is the last fragmented
 * datagram between them that was something else.
 */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct path);
	__type(value, __u64);
} n4_paths SEC(".maps");

/* The paths on which this host has itself sent N4. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct path);
	__type(value, bool);
} peers SEC(".maps");

static __always_inline bool is_local(const struct packet *p, const struct address *address)
{
	struct prefix key = {
		.bits = 8 * (sizeof(key.version) + sizeof(key.address)),
		.version = p->ipv6 ? 6 : 4,
		.address = *address,
	};

	return bpf_map_lookup_elem(&local, &key);
}

/* may_be_n4 goes by the ports, and for a later fragment by what came before. */
GLOBAL int may_be_n4(const struct packet *p)
{
	if (!p)
		return false;
	if (p->part != LATER_FRAGMENT && is_n4(&p->udp) && p->udp.dst != bpf_htons(PORT_GTPU))
		return true;
	if (p->part == WHOLE)
		return false;

	struct path path = { p->src, p->dst };
	__u64 *other = bpf_map_lookup_elem(&n4_paths, &path);
	if (!other)
		return false;
	if (p->part == LATER_FRAGMENT)
		return *other != p->id;
	*other = p->id;
	return false;
}

static __always_inline void remember_path(const struct packet *p)
{
	struct path path = { p->src, p->dst };
	__u64 none = NO_DATAGRAM, *other = bpf_map_lookup_elem(&n4_paths, &path);

	if (!other)
		bpf_map_update_elem(&n4_paths, &path, &none, BPF_NOEXIST);
	else if (*other != none)
		*other = none;
}

/* A lost response to our own request costs only a retransmission. */
GLOBAL int record_datagram(struct __sk_buff *skb, const struct packet *p, __u32 at, __u32 size, enum origin origin)
{
	if (!emit(skb, p, at, size, origin) && origin != TAKEN)
		mark_loss(skb, at, at + size);
	return 0;
}

/* record_packet puts a fragment, or each datagram of a packet, into the ring. */
GLOBAL int record_packet(struct __sk_buff *skb, const struct packet *p, enum origin origin)
{
	if (!p)
		return 0;
	if (p->part != LATER_FRAGMENT)
		remember_path(p);
	if (p->part != WHOLE) {
		if (!emit(skb, p, p->ip, p->end - p->ip, origin))
			mark_loss(skb, p->at, p->part == FIRST_FRAGMENT ? p->end : p->at);
		return 0;
	}

	const __u32 size = segment_size(skb, p);
#pragma nounroll
	for (__u32 i = 0, at = p->at; at < p->end; i++, at += size) {
		if (i == MAX_SEGMENTS)
			return mark_loss(skb, at, at);
		record_datagram(skb, p, at, min(size, p->end - at), origin);
	}
	return 0;
}

/*
 * A packet that came in on a device is forwarded, whatever its source says. One
 * from a raw or packet socket may be a subscriber's, relayed by the UPF.
 */
static __always_inline bool from_udp_socket(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;

	if (!sk || !(sk = bpf_sk_fullsock(sk)))
		return false;
	return sk->type == SOCK_DGRAM && sk->protocol == IPPROTO_UDP && sk->family != AF_PACKET;
}

static __always_inline void remember_peer(const struct packet *p)
{
	struct path path = { p->src, p->dst };
	bool known = true;

	if (!bpf_map_lookup_elem(&peers, &path))
		bpf_map_update_elem(&peers, &path, &known, BPF_NOEXIST);
}

/*
 * Behind NAT, subscribers' downlink is addressed to this host when it passes the
 * hook. So a stranger gets only requests into the ring, and only into its first
 * half. That needs no loss mark: a request that matters gets a response, which
 * then has no request, and makes its sender a peer.
 */
static __always_inline bool is_welcome(const struct packet *p)
{
	struct path back = { p->dst, p->src };

	if (bpf_map_lookup_elem(&peers, &back))
		return true;
	if (p->part != LATER_FRAGMENT && p->udp.dst != bpf_htons(PORT_PFCP))
		return false;
	return bpf_ringbuf_query(&ring, BPF_RB_AVAIL_DATA) + p->end <= bpf_ringbuf_query(&ring, BPF_RB_RING_SIZE) / 2;
}

/*
 * On loopback a datagram passes both hooks. Egress records it, since only there
 * is its socket known, unless it is one that ingress is about to take.
 */
static __always_inline void tap_egress(struct __sk_buff *skb, const struct packet *p)
{
	if (skb->ingress_ifindex || skb->mark == own_mark || !is_local(p, &p->src))
		return;

	const bool loopback = skb->ifindex == LOOPBACK_INDEX;
	if (loopback && is_expected(skb, p))
		return;
	if (from_udp_socket(skb)) {
		remember_peer(p);
		record_packet(skb, p, SENT);
	} else if (loopback) {
		record_packet(skb, p, RECEIVED);
	}
}

/* tap_ingress reports whether the packet is to be kept from the UPF. */
static __always_inline bool tap_ingress(struct __sk_buff *skb, const struct packet *p)
{
	if (!is_local(p, &p->dst))
		return false;
	if (is_expected(skb, p)) {
		record_packet(skb, p, TAKEN);
		count(taken);
		return true;
	}
	if (skb->ifindex == LOOPBACK_INDEX && is_local(p, &p->src))
		return false;
	if (is_welcome(p))
		record_packet(skb, p, RECEIVED);
	return false;
}
