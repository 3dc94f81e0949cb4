/* What happens to each packet, in either direction. */
#pragma once

#include "glance.h"
#include "gtpu.h"
#include "tap.h"

/* To TCX these are TCX_NEXT and TCX_DROP. */
#define PASS_ON TC_ACT_UNSPEC
#define TAKE TC_ACT_SHOT

/* inspect handles the packets that a glance does not settle. */
GLOBAL int inspect(struct __sk_buff *skb, int link, int ingress)
{
	struct packet p = {};

	int parsed = parse(skb, &p, link);
	if (parsed == PARSED_CUT)
		count(unparsed);
	if (parsed != PARSED_UDP)
		return PASS_ON;

	if (p.udp.dst == bpf_htons(PORT_GTPU))
		stamp_segments(skb, &p);
	if (!may_be_n4(&p))
		return PASS_ON;
	if (ingress)
		return tap_ingress(skb, &p) ? TAKE : PASS_ON;
	tap_egress(skb, &p);
	return PASS_ON;
}

static __always_inline int watch(struct __sk_buff *skb, bool ingress)
{
	struct glance g;

	switch (glance(skb, &g)) {
	case SIGHT_GPDU:
		stamp(g.key);
		return PASS_ON;
	case SIGHT_UNSURE:
		return inspect(skb, g.link, ingress);
	default:
		return PASS_ON;
	}
}
