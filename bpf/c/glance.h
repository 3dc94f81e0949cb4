/*
 * The fast path. It settles the common packets with no helper call: those that
 * are plainly not ours, and plain G-PDUs. It leaves all others to parse.h.
 */
#pragma once

#include "headers.h"
#include "key.h"

enum sight {
	SIGHT_OTHER,  /* neither activity nor N4 */
	SIGHT_GPDU,   /* one G-PDU with a payload */
	SIGHT_UNSURE, /* needs the full parser */
};

#define LINK_UNKNOWN (-1)

struct glance {
	__u64 key;  /* the tunnel, with SIGHT_GPDU */
	__s32 link; /* the size of the link header, or LINK_UNKNOWN */
};

/* A G-PDU's first 16 octets, if it has one short extension header. */
struct short_gtpu {
	struct gtpu gtpu;
	__u8 optional[GTPU_OPTIONAL];
	__u8 length;
	__u8 content[2];
	__u8 next;
};

/* glance_udp leaves the TEID in g->key. size is that of the IP payload. */
static __always_inline enum sight glance_udp(struct __sk_buff *skb, const struct udp *udp,
					     const void *end, __u32 size, struct glance *g)
{
	if ((void *)(udp + 1) > end)
		return SIGHT_UNSURE;
	if (udp->dst != bpf_htons(PORT_GTPU))
		return is_n4(udp) ? SIGHT_UNSURE : SIGHT_OTHER;

	const struct short_gtpu *h = (void *)(udp + 1);
	if ((void *)(h + 1) > end || size <= sizeof(*udp) + sizeof(*h) || skb->gso_size)
		return SIGHT_UNSURE;
	if (!is_gpdu(&h->gtpu))
		return SIGHT_UNSURE;
	if (h->gtpu.flags & GTPU_HAS_NEXT && (h->length != 1 || h->next))
		return SIGHT_UNSURE;
	g->key = h->gtpu.teid;
	return SIGHT_GPDU;
}

static __always_inline enum sight glance_ipv4(struct __sk_buff *skb, const struct ipv4 *ip,
					      const void *end, struct glance *g)
{
	if ((void *)(ip + 1) > end || ip->version_length != IPV4_PLAIN)
		return SIGHT_UNSURE;
	if (ip->protocol != IPPROTO_UDP)
		return is_extension(ip->protocol, false) ? SIGHT_UNSURE : SIGHT_OTHER;
	if (ip->fragment & bpf_htons(IPV4_MORE | IPV4_OFFSET))
		return SIGHT_UNSURE;

	enum sight sight = glance_udp(skb, (void *)(ip + 1), end, bpf_ntohs(ip->total) - sizeof(*ip), g);
	if (sight == SIGHT_GPDU)
		g->key ^= ipv4_key(ip->dst);
	return sight;
}

static __always_inline enum sight glance_ipv6(struct __sk_buff *skb, const struct ipv6 *ip,
					      const void *end, struct glance *g)
{
	if ((void *)(ip + 1) > end || ip->version_class >> 4 != 6)
		return SIGHT_UNSURE;
	if (ip->next != IPPROTO_UDP)
		return is_extension(ip->next, true) ? SIGHT_UNSURE : SIGHT_OTHER;

	enum sight sight = glance_udp(skb, (void *)(ip + 1), end, bpf_ntohs(ip->length), g);
	if (sight == SIGHT_GPDU)
		g->key ^= ipv6_key(&ip->dst);
	return sight;
}

/*
 * tc does not say what kind of device a packet is on. A frame is taken for
 * Ethernet if it names the packet's protocol where Ethernet would, and for bare
 * IP if it gives the packet's length where IP would, unless it does both.
 */
static __always_inline enum sight glance(struct __sk_buff *skb, struct glance *g)
{
	const void *data = (void *)(long)skb->data, *end = (void *)(long)skb->data_end;
	const struct ethernet *eth = data;
	const __u32 protocol = skb->protocol;

	g->link = LINK_UNKNOWN;
	if ((void *)(eth + 1) > end)
		return SIGHT_UNSURE;

	if (likely(protocol == bpf_htons(ETH_P_IP))) {
		const struct ipv4 *bare = data;
		if (likely(bpf_ntohs(bare->total) != skb->len)) {
			if (unlikely(eth->type != protocol))
				return SIGHT_UNSURE;
			g->link = ETH_HLEN;
			return glance_ipv4(skb, data + ETH_HLEN, end, g);
		}
		if (eth->type == protocol || bare->version_length != IPV4_PLAIN)
			return SIGHT_UNSURE;
		g->link = 0;
		return glance_ipv4(skb, bare, end, g);
	}
	if (protocol == bpf_htons(ETH_P_IPV6)) {
		const struct ipv6 *bare = data;
		if (likely(bpf_ntohs(bare->length) + sizeof(*bare) != skb->len)) {
			if (unlikely(eth->type != protocol))
				return SIGHT_UNSURE;
			g->link = ETH_HLEN;
			return glance_ipv6(skb, data + ETH_HLEN, end, g);
		}
		if (eth->type == protocol || bare->version_class >> 4 != 6)
			return SIGHT_UNSURE;
		g->link = 0;
		return glance_ipv6(skb, bare, end, g);
	}
	return SIGHT_UNSURE;
}
