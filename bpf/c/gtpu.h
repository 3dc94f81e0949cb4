/* Activity: each G-PDU with a payload, in each segment of a packet. */
#pragma once

#include "parse.h"
#include "table.h"

#define MAX_GTPU_EXTENSIONS 16

/*
 * has_payload reports whether the G-PDU in [start, end) may hold more than its
 * headers. It is false only where the headers are known to fill it. Octets from
 * limit on are in later fragments.
 */
static __always_inline bool has_payload(struct __sk_buff *skb, __u8 flags, __u32 start, __u32 end, __u32 limit)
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
		if (at >= limit || !load(skb, at - 1, &next) || !next.type || !next.length)
			return true;
		at += next.length * 4;
	}
	return at != end;
}

/* stamp_segment looks at the size octets from offset on in the UDP payload. */
GLOBAL int stamp_segment(struct __sk_buff *skb, const struct packet *p, __u32 offset, __u32 size)
{
	struct gtpu gtpu;

	if (!p || p->length - offset < sizeof(gtpu))
		return 0;
	__u32 start = p->at + offset;
	if (start + sizeof(gtpu) > p->end || !load(skb, start, &gtpu)) {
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
	if (has_payload(skb, gtpu.flags, start, start + size, p->end))
		stamp((p->ipv6 ? ipv6_key(&p->dst) : ipv4_key(p->dst.half[1] >> 32)) ^ gtpu.teid);
	return 0;
}

static __always_inline void stamp_segments(struct __sk_buff *skb, const struct packet *p)
{
	const __u32 size = segment_size(skb, p);

#pragma nounroll
	for (__u32 i = 0, offset = 0; offset < p->length; i++, offset += size) {
		if (i == MAX_SEGMENTS) {
			count(unparsed);
			return;
		}
		stamp_segment(skb, p, offset, size);
	}
}
