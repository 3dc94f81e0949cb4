/* Which datagrams are idlewheel's own requests, or answer them, and so are not the UPF's. */
#pragma once

#include "pfcp.h"

#define EXPECTATIONS 65536

struct expectation {
	struct address upf, smf;
	__u64 seq;
	__u64 until; /* CLOCK_MONOTONIC; zero while Go rewrites the rest */
};

/* Indexed by the low bits of the sequence number. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, EXPECTATIONS);
	__type(key, __u32);
	__type(value, struct expectation);
} expected SEC(".maps");

static __always_inline bool is_awaited(__u32 seq, const struct address *upf, const struct address *smf)
{
	__u32 index = seq % EXPECTATIONS;
	const struct expectation *e = bpf_map_lookup_elem(&expected, &index);

	return e && ONCE(e->until) > bpf_ktime_get_ns() && e->seq == seq && same_address(&e->upf, upf) && same_address(&e->smf, smf);
}

/* is_own_request needs no mark, which would not cross a veth, and may change the route. */
GLOBAL int is_own_request(struct __sk_buff *skb, const struct packet *p)
{
	struct message m;

	return p && p->part == WHOLE && read_message(skb, p->at, p->end, &m) &&
	       m.type == (m.has_seid ? SESSION_REPORT_REQUEST : NODE_REPORT_REQUEST) && is_awaited(m.seq, &p->src, &p->dst);
}

/* expected_size returns the size of the response at an offset, or 0 if it is not ours. */
GLOBAL int expected_size(struct __sk_buff *skb, const struct packet *p, __u32 at)
{
	struct message m;

	if (!p || !read_message(skb, at, p->end, &m))
		return 0;
	if (m.type != (m.has_seid ? SESSION_REPORT_RESPONSE : NODE_REPORT_RESPONSE))
		return 0;
	return is_awaited(m.seq, &p->dst, &p->src) ? m.size : 0;
}

/*
 * is_expected reports whether a packet holds responses to our requests and
 * nothing else. Messages lie end to end both in a bundle and across segments.
 */
GLOBAL int is_expected(struct __sk_buff *skb, const struct packet *p)
{
	if (!p || p->part != WHOLE)
		return false;

	__u32 at = p->at;
#pragma nounroll
	for (int i = 0; i < MAX_BUNDLE; i++) {
		__u32 size = expected_size(skb, p, at);
		if (!size)
			return false;
		at += size;
		if (at >= p->end)
			return true;
	}
	return false;
}
