/*
 * The fast path. It settles the common packets with no helper call: those that
 * are plainly not ours, and plain G-PDUs. It leaves all others to parse.h.
 */
#pragma once

#include "frame.h"
#include "headers.h"
#include "key.h"

enum sight {
	SIGHT_OTHER,  /* neither activity nor N4 */
	SIGHT_GPDU,   /* one G-PDU with a payload */
	SIGHT_UNSURE, /* needs the full parser */
};

#define LINK_UNKNOWN (-1)

/* UDP and the first 16 octets of a G-PDU, with its fields in words to test at once. */
struct short_gpdu {
	struct udp udp;
	__be16 flags_type;
	__be16 length;
	__be32 teid;
	__be32 optional;
	__be32 extension; /* with the E flag: its length, two octets, the next type */
};

struct glance {
	__s32 link; /* the size of the link header, or LINK_UNKNOWN */
	/* With SIGHT_GPDU: the tunnel, and the headers that gave it. */
	__u64 key;
	bool ipv6;
	const struct short_gpdu *h;
};

#define masked_is(word, mask, value) (((word) & (mask)) == (value))

static __always_inline bool starts_gpdu(const struct short_gpdu *h)
{
	return masked_is(h->flags_type, bpf_htons(GTPU_VERSION << 8 | 0xff), bpf_htons(GTPU_VERSION_1 << 8 | GTPU_GPDU));
}

/*
 * is_short_gpdu reports whether h is one G-PDU with at most one extension header
 * of four octets, and a payload. size is that of the IP payload.
 */
static __always_inline bool is_short_gpdu(frame *f, const struct short_gpdu *h, int size)
{
	return likely(starts_gpdu(h)) && likely(size > (int)sizeof(*h)) && likely(!gso_size(f)) &&
	       (likely(h->udp.dst == bpf_htons(PORT_GTPU)) ||
		(bpf_ntohs(h->length) + (int)(sizeof(h->udp) + sizeof(struct gtpu)) == size && !is_n4(&h->udp))) &&
	       (likely(masked_is(h->extension, bpf_htonl(0xff0000ff), bpf_htonl(0x01000000))) ||
		!(h->flags_type & bpf_htons(GTPU_HAS_NEXT << 8)));
}

/* glance_udp settles the datagrams that can be neither a G-PDU nor N4. */
static __always_inline enum sight glance_udp(const struct short_gpdu *h, const void *end)
{
	if ((void *)&h->length > end || h->udp.dst == bpf_htons(PORT_GTPU) || starts_gpdu(h) || is_n4(&h->udp))
		return SIGHT_UNSURE;
	return SIGHT_OTHER;
}

static __always_inline enum sight glance_ipv4(frame *f, const struct ipv4 *ip,
					      const void *end, struct glance *g)
{
	const struct short_gpdu *h = (void *)(ip + 1);

	if (unlikely((void *)h > end || ip->version_length != IPV4_PLAIN))
		return SIGHT_UNSURE;
	if (unlikely(ip->protocol != IPPROTO_UDP))
		return is_extension(ip->protocol, false) ? SIGHT_UNSURE : SIGHT_OTHER;
	if (unlikely(ip->fragment & bpf_htons(IPV4_MORE | IPV4_OFFSET)))
		return SIGHT_UNSURE;
	if (unlikely((void *)(h + 1) > end) || !is_short_gpdu(f, h, bpf_ntohs(ip->total) - (int)sizeof(*ip)))
		return glance_udp(h, end);
	g->key = ipv4_key(ip->dst) ^ h->teid;
	g->ipv6 = false;
	g->h = h;
	return SIGHT_GPDU;
}

static __always_inline enum sight glance_ipv6(frame *f, const struct ipv6 *ip,
					      const void *end, struct glance *g)
{
	const struct short_gpdu *h = (void *)(ip + 1);

	if (unlikely((void *)h > end || ip->version_class >> 4 != 6))
		return SIGHT_UNSURE;
	if (unlikely(ip->next != IPPROTO_UDP))
		return is_extension(ip->next, true) ? SIGHT_UNSURE : SIGHT_OTHER;
	if (unlikely((void *)(h + 1) > end) || !is_short_gpdu(f, h, bpf_ntohs(ip->length)))
		return glance_udp(h, end);
	g->key = ipv6_key(&ip->dst) ^ h->teid;
	g->ipv6 = true;
	g->h = h;
	return SIGHT_GPDU;
}

#ifndef TRACING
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
	if (unlikely((void *)(eth + 1) > end))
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
#endif
