/* Activity: each G-PDU with a payload, in each segment of a packet. */
#pragma once

#include "evidence.h"
#include "parse.h"

#define MAX_GTPU_EXTENSIONS 16

/*
 * has_payload reports whether the G-PDU in [start, end) may hold more than its
 * headers. It is false only where the headers are known to fill it. Octets from
 * limit on are in later fragments.
 */
static __always_inline bool has_payload(frame *f, __u8 flags, __u32 start, __u32 end, __u32 limit)
{
	__u32 at = start + sizeof(struct gtpu);

	if (flags & GTPU_HAS_OPTIONAL)
		at += GTPU_OPTIONAL;
	if (!(flags & GTPU_HAS_NEXT))
		return at < end;

#pragma nounroll
	for (int i = 0; i < MAX_GTPU_EXTENSIONS && at < end; i++) {
		/* Each header ends with the type of the next, which starts with its length. */
		struct {
			__u8 type, length;
		} next;
		if (at >= limit || !load(f, at - 1, &next) || !next.type || !next.length)
			return true;
		at += next.length * 4;
	}
	return at != end;
}

/* stamp_segment looks at the size octets from offset on in the UDP payload. */
GLOBAL int stamp_segment(frame *f, const struct packet *p, __u32 offset, __u32 size, enum heading heading)
{
	struct gtpu gtpu;

	if (!p || p->length - offset < sizeof(gtpu))
		return 0;
	__u32 start = p->at + offset;
	if (start + sizeof(gtpu) > p->end || !load(f, start, &gtpu)) {
		count(unparsed);
		return 0;
	}
	if (gtpu.type != GTPU_GPDU || (gtpu.flags & GTPU_VERSION) != GTPU_VERSION_1)
		return 0;

	/*
	 * The longer of the two lengths counts. Some UPFs ignore that of GTP-U, and
	 * in a tunnel device's GSO packet the segments are those of the inner flow.
	 */
	__u32 claimed = sizeof(gtpu) + bpf_ntohs(gtpu.length);
	size = min(claimed > size ? claimed : size, p->length - offset);
	if (!has_payload(f, gtpu.flags, start, start + size, p->end))
		return 0;

	const struct gpdu gpdu = {
		.key = (p->ipv6 ? ipv6_key(&p->dst) : ipv4_key(p->dst.half[1] >> 32)) ^ gtpu.teid,
		.src = p->src,
		.dst = p->dst,
		.teid = gtpu.teid,
		.port = p->udp.dst,
		.ipv6 = p->ipv6,
	};
	const enum stamped stamped = stamp(gpdu.key);
	return is_news(stamped) ? note(&gpdu, stamped, heading) : 0;
}

/* note_glance is note for a G-PDU that a glance has settled. */
static __always_inline void note_glance(const struct glance *g, enum stamped stamped, enum heading heading)
{
	struct gpdu gpdu = { .key = g->key, .teid = g->h->teid, .port = g->h->udp.dst, .ipv6 = g->ipv6 };

	if (g->ipv6) {
		const struct ipv6 *ip = (const struct ipv6 *)g->h - 1;
		gpdu.src = ip->src;
		gpdu.dst = ip->dst;
	} else {
		const struct ipv4 *ip = (const struct ipv4 *)g->h - 1;
		map_ipv4(&gpdu.src, ip->src);
		map_ipv4(&gpdu.dst, ip->dst);
	}
	note(&gpdu, stamped, heading);
}

/* Off its own port, GTP-U is known by a G-PDU whose length is just that of the datagram. */
static __always_inline bool is_gtpu(frame *f, const struct packet *p)
{
	struct gtpu gtpu;

	if (p->udp.dst == bpf_htons(PORT_GTPU))
		return true;
	if (p->part == LATER_FRAGMENT || is_n4(&p->udp) || p->at + sizeof(gtpu) > p->end || !load(f, p->at, &gtpu))
		return false;
	const __u32 size = sizeof(gtpu) + bpf_ntohs(gtpu.length);
	return gtpu.type == GTPU_GPDU && (gtpu.flags & GTPU_VERSION) == GTPU_VERSION_1 &&
	       (size == p->length || size == gso_size(f));
}

static __always_inline void stamp_segments(frame *f, const struct packet *p, enum heading heading)
{
	const __u32 size = segment_size(f, p);

#pragma nounroll
	for (__u32 i = 0, offset = 0; offset < p->length; i++, offset += size) {
		if (i == MAX_SEGMENTS) {
			count(unparsed);
			return;
		}
		stamp_segment(f, p, offset, size, heading);
	}
}

/* parse_and_stamp fills a zeroed packet, stamps its G-PDUs, and reports whether it is UDP. */
static __always_inline bool parse_and_stamp(frame *f, struct packet *p, int link, enum heading heading)
{
	const int parsed = parse(f, p, link);

	if (parsed == PARSED_CUT)
		count(unparsed);
	if (parsed != PARSED_UDP)
		return false;
	if (is_gtpu(f, p))
		stamp_segments(f, p, heading);
	return true;
}
