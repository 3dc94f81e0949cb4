/* What a G-PDU says beyond its stamp. None of this is on the path of a busy, known tunnel. */
#pragma once

#include "local.h"
#include "stray.h"

/* What a hook knows of the way that a packet is taking. */
enum heading {
	INWARD,     /* toward the UPF, if the destination is local */
	OUTWARD,    /* from the UPF, if the source is local */
	EITHER_WAY, /* a mirror's copy */
	WRITTEN,    /* from a UDP socket of the UPF's host */
	FORWARDED,
};

struct gpdu {
	__u64 key;
	struct address src, dst;
	__be32 teid;
	__be16 port;
	bool ipv6;
};

/* The last G-PDU that was noted on any known tunnel at an address. */
struct match {
	__u32 stamp;
	__u32 port;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct address);
	__type(value, struct match);
} matches SEC(".maps");

/* What a mirror has delivered. */
struct copies {
	__u64 gpdus_to_upf, gpdus_from_upf;
	__u64 n4_to_upf, n4_from_upf;
	__u64 truncated;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct copies);
} copies SEC(".maps");

static __always_inline void note_match(const struct gpdu *g, __u32 now)
{
	const struct address key = g->dst; /* older verifiers take a key only from the stack */
	struct match match = { now, bpf_ntohs(g->port) }, *known = bpf_map_lookup_elem(&matches, &key);

	if (!known)
		bpf_map_update_elem(&matches, &key, &match, BPF_NOEXIST);
	else if (touch(&known->stamp, now) || known->port != match.port)
		known->port = match.port;
}

static __always_inline void note_unknown(const struct gpdu *g, enum heading heading, __u32 now)
{
	const __u64 key = nonzero(g->key);

	/* A received stray that has its way was local when it got it, which saves a search. */
	if (heading == INWARD && refresh_stray(key, g->teid, false, now)) {
		enrol(key, now);
	} else if (heading == INWARD && is_local(&g->dst, g->ipv6)) {
		add_stray(key, g->teid, &g->dst, false, now);
		enrol(key, now);
	} else if (heading == WRITTEN || (heading == OUTWARD && is_local(&g->src, g->ipv6))) {
		if (!refresh_stray(key, g->teid, true, now))
			add_stray(key, g->teid, &g->dst, true, now);
	} else {
		add_forwarded(key, g->teid, now);
	}
	/* Go adds an entry and then looks here. One of the two sees what the other wrote. */
	stamp_anywhere(key);
	count(unknown);
}

/* note_copy counts a mirror's G-PDU, and returns its heading. */
static __always_inline enum heading note_copy(const struct gpdu *g)
{
	struct copies *c = only(&copies);

	if (c && is_local(&g->dst, g->ipv6)) {
		c->gpdus_to_upf++;
		return INWARD;
	}
	if (c && is_local(&g->src, g->ipv6)) {
		c->gpdus_from_upf++;
		return WRITTEN;
	}
	return FORWARDED;
}

/* is_news reports whether a G-PDU is one for note. */
static __always_inline bool is_news(enum stamped stamped)
{
	return stamped != STAMPED || vantage == MIRROR;
}

GLOBAL int note(const struct gpdu *g, enum stamped stamped, enum heading heading)
{
	const struct cpu_state *cpu = only(&cpus);

	if (!g || !cpu)
		return 0;
	if (vantage == MIRROR)
		heading = note_copy(g);
	if (stamped == STAMPED_FIRST)
		note_match(g, cpu->stamp);
	else if (stamped == NO_ENTRY)
		note_unknown(g, heading, cpu->stamp);
	return 0;
}
