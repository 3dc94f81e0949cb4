/* What happens to each packet, in either direction. */
#pragma once

#include "glance.h"
#include "gtpu.h"
#include "tap.h"

/* To TCX these are TCX_NEXT and TCX_DROP. */
#define PASS_ON TC_ACT_UNSPEC
#define TAKE TC_ACT_SHOT

static __always_inline bool is_inward(bool ingress)
{
	return vantage == VETH_PEER ? !ingress : ingress;
}

static __always_inline enum heading heading_of(struct __sk_buff *skb, bool ingress)
{
	if (vantage == MIRROR)
		return EITHER_WAY;
	if (is_inward(ingress))
		return INWARD;
	if (vantage == VETH_PEER)
		return OUTWARD;
	if (skb->ingress_ifindex)
		return FORWARDED; /* a tunnel device clears this as it wraps a packet */
	return udp_socket(skb) ? WRITTEN : OUTWARD;
}

/* inspect handles the packets that a glance does not settle. */
GLOBAL int inspect(struct __sk_buff *skb, int link, int ingress)
{
	struct packet p = {};

	if (!parse_and_stamp(skb, &p, link, heading_of(skb, ingress)) || !may_be_n4(&p))
		return PASS_ON;
	return tap(skb, &p, is_inward(ingress)) ? TAKE : PASS_ON;
}

/* note_frame glances again, so that the fast path need keep nothing for it. */
GLOBAL int note_frame(struct __sk_buff *skb, enum stamped stamped, int ingress)
{
	const enum heading heading = heading_of(skb, ingress);
	struct glance g;

	if (glance(skb, &g) == SIGHT_GPDU)
		note_glance(&g, stamped, heading);
	return PASS_ON;
}

static __always_inline int watch(struct __sk_buff *skb, bool ingress)
{
	struct glance g;

	switch (glance(skb, &g)) {
	case SIGHT_GPDU: {
		const enum stamped stamped = stamp(g.key);
		return unlikely(is_news(stamped)) ? note_frame(skb, stamped, ingress) : PASS_ON;
	}
	case SIGHT_UNSURE:
		return inspect(skb, g.link, ingress);
	default:
		return PASS_ON;
	}
}
