/*
 * The full parser, from the link header to UDP. It reads with helpers, so it
 * neither needs the packet to be linear nor makes it so.
 */
#pragma once

#include "glance.h"

#define MAX_LINK_HEADER 128
#define MAX_VLAN_TAGS 8
#define MAX_EXTENSIONS 16

enum part {
	WHOLE,
	FIRST_FRAGMENT,
	LATER_FRAGMENT, /* has no UDP header */
};

enum parsed {
	PARSED_OTHER,
	PARSED_UDP,
	PARSED_CUT, /* may be UDP, but its ports are out of reach */
};

/* Offsets count from the start of the frame. */
struct packet {
	struct address src, dst;
	struct udp udp;
	__u32 ip;     /* where the IP header starts */
	__u32 at;     /* the next header; at last, the UDP payload */
	__u32 end;    /* where the IP packet ends */
	__u32 length; /* of the UDP payload, later fragments included */
	__u32 id;     /* of a fragment */
	__u8 part;
	__u8 protocol; /* of the next header */
	bool ipv6;
};

/* skip_ethernet returns the size of an Ethernet header and its tags, if IP follows. */
static __always_inline int skip_ethernet(frame *f)
{
	for (int i = 0, at = 2 * ETH_ALEN; i <= MAX_VLAN_TAGS; i++, at += 4) {
		__be16 type;
		if (!load(f, at, &type))
			break;
		if (type == bpf_htons(ETH_P_IP) || type == bpf_htons(ETH_P_IPV6))
			return at + sizeof(type);
		if (type != bpf_htons(ETH_P_8021Q) && type != bpf_htons(ETH_P_8021AD) &&
		    type != bpf_htons(ETH_P_QINQ1))
			break;
	}
	return LINK_UNKNOWN;
}

#ifdef TRACING
#define find_ip skip_ethernet /* XDP runs on nothing else */
#else
/*
 * find_ip returns the size of a link header of any kind, or of none. The kernel
 * lets a program read the network header, but not its offset: so look for it.
 */
GLOBAL int find_ip(struct __sk_buff *skb)
{
	__u64 want[2], got[2];

	if (skb->protocol != bpf_htons(ETH_P_IP) && skb->protocol != bpf_htons(ETH_P_IPV6))
		return skip_ethernet(skb);
	if (bpf_skb_load_bytes_relative(skb, 0, want, sizeof(want), BPF_HDR_START_NET) == 0) {
#pragma nounroll
		for (int at = 0; at <= MAX_LINK_HEADER && load(skb, at, &got); at += 2) {
			if (got[0] == want[0] && got[1] == want[1])
				return at;
		}
	}
	/* The network header is not in the linear part. */
	int link = skip_ethernet(skb);
	return link == LINK_UNKNOWN ? 0 : link;
}
#endif

/* A length of zero stands for one above 65,535, as in a large GSO packet. */
static __always_inline void set_end(frame *f, struct packet *p, __u32 from, __u32 length)
{
	p->end = length ? min(from + length, frame_size(f)) : frame_size(f);
}

static __always_inline bool parse_ip(frame *f, struct packet *p)
{
	union {
		struct ipv4 v4;
		struct ipv6 v6;
	} h;

	if (!load(f, p->ip, &h.v4))
		return false;
	if (h.v4.version_length >> 4 == 4) {
		map_ipv4(&p->src, h.v4.src);
		map_ipv4(&p->dst, h.v4.dst);
		p->protocol = h.v4.protocol;
		p->at = p->ip + (h.v4.version_length & 15) * 4;
		set_end(f, p, p->ip, bpf_ntohs(h.v4.total));
		p->id = h.v4.id;
		if (h.v4.fragment & bpf_htons(IPV4_OFFSET))
			p->part = LATER_FRAGMENT;
		else if (h.v4.fragment & bpf_htons(IPV4_MORE))
			p->part = FIRST_FRAGMENT;
		return h.v4.version_length >= IPV4_PLAIN;
	}
	if (h.v6.version_class >> 4 != 6 || !load(f, p->ip, &h.v6))
		return false;
	p->ipv6 = true;
	p->src = h.v6.src;
	p->dst = h.v6.dst;
	p->protocol = h.v6.next;
	p->at = p->ip + sizeof(h.v6);
	set_end(f, p, p->at, bpf_ntohs(h.v6.length));
	return true;
}

/* skip_extension moves past one extension header, if that is there. */
GLOBAL int skip_extension(frame *f, struct packet *p)
{
	struct extension h;

	if (!p || p->at + sizeof(h) > p->end || !load(f, p->at, &h))
		return false;

	__u32 size = (h.length + 1) * 8;
	switch (p->protocol) {
	case IPPROTO_AH:
		size = (h.length + 2) * 4;
		break;
	case IPPROTO_FRAGMENT:
		size = sizeof(h);
		p->id = h.id;
		if (h.fragment & bpf_htons(IPV6_OFFSET))
			p->part = LATER_FRAGMENT;
		else if (h.fragment & bpf_htons(IPV6_MORE))
			p->part = FIRST_FRAGMENT;
		break;
	case IPPROTO_ROUTING:
		/* On its way, the packet is addressed to a hop. Its destination is here. */
		if (h.segments_left && size >= sizeof(h) + sizeof(p->dst) &&
		    (h.routing_type == ROUTING_MOBILE || h.routing_type == ROUTING_SEGMENTS) &&
		    !load(f, p->at + sizeof(h), &p->dst))
			return false;
		break;
	}
	p->protocol = h.next;
	p->at += size;
	return true;
}

/* parse fills a zeroed packet. link is the size of the link header, or LINK_UNKNOWN. */
GLOBAL int parse(frame *f, struct packet *p, int link)
{
	if (link == LINK_UNKNOWN)
		link = find_ip(f);
	if (!p || link == LINK_UNKNOWN)
		return PARSED_OTHER;
	p->ip = link;
	if (!parse_ip(f, p))
		return PARSED_OTHER;

#pragma nounroll
	for (int i = 0; p->protocol != IPPROTO_UDP; i++) {
		if (!is_extension(p->protocol, p->ipv6))
			return PARSED_OTHER;
		if (p->part == LATER_FRAGMENT)
			break;
		if (i == MAX_EXTENSIONS || !skip_extension(f, p))
			return PARSED_CUT;
	}
	if (p->part == LATER_FRAGMENT)
		return PARSED_UDP;

	if (p->at + sizeof(p->udp) > p->end || !load(f, p->at, &p->udp))
		return PARSED_CUT;
	p->at += sizeof(p->udp);
	p->length = p->end - p->at;
	if (p->part == FIRST_FRAGMENT && bpf_ntohs(p->udp.length) > sizeof(p->udp) + p->length)
		p->length = bpf_ntohs(p->udp.length) - sizeof(p->udp);
	return PARSED_UDP;
}

/* segment_size returns the size of each datagram but the last in a UDP payload. */
static __always_inline __u32 segment_size(frame *f, const struct packet *p)
{
	return gso_size(f) ?: p->length;
}
