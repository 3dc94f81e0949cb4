/* How a packet of N4 becomes records in the ring: once, in pieces if need be. */
#pragma once

#include "ring.h"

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

/* The packet that a CPU recorded last. */
struct recorded {
	__u64 digest;
	__u64 time;
	__u64 ifindex;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct recorded);
} recorded SEC(".maps");

/* Long enough for a CPU that stalls between two devices. */
#define STACK_TRANSIT_NS 100000000

/*
 * is_repeat reports whether this CPU has just recorded the packet on another
 * device, as in a bond, a bridge or a VLAN. A retransmission takes the same way
 * as its original, so it is recorded on the same device.
 */
GLOBAL int is_repeat(struct __sk_buff *skb, const struct packet *p, enum origin origin)
{
	struct recorded *last = only(&recorded);
	__u64 head[2]; /* has the SEID and the sequence number */

	if (!p || !last || p->at + sizeof(head) > p->end || !load(skb, p->at, &head))
		return false;
	const __u64 words[] = {
		head[0], head[1], p->src.half[0], p->src.half[1], p->dst.half[0], p->dst.half[1],
		(__u64)p->id << 32 | (__u32)p->udp.src << 16 | p->udp.dst, p->end - p->at,
	};
	__u64 digest = origin, now = bpf_ktime_get_ns();
#pragma unroll
	for (__u32 i = 0; i < sizeof(words) / sizeof(*words); i++)
		digest = mix(digest + words[i]);

	if (last->digest == digest && last->ifindex != skb->ifindex && now - last->time < STACK_TRANSIT_NS)
		return true;
	*last = (struct recorded){ digest, now, skb->ifindex };
	return false;
}

/* record_packet puts a fragment, or each datagram of a packet, into the ring. */
GLOBAL int record_packet(struct __sk_buff *skb, const struct packet *p, enum origin origin)
{
	if (!p || is_repeat(skb, p, origin))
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
