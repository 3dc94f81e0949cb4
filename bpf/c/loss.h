/* Marks for the N4 messages that the ring had no room for. */
#pragma once

#include "pfcp.h"

/* A SEID is marked in this many cells. Its last loss is the earliest of them. */
#define LOSS_HASHES 3

/* What the tap's two halves share beside the ring. */
struct tap_state {
	__u64 losses;    /* datagrams lost; written after their marks */
	__u64 blanket;   /* the last loss that concerned every session */
	__u64 listening; /* Go sleeps, and wants to be woken */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct tap_state);
} tap_state SEC(".maps");

/* Times on CLOCK_MONOTONIC. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} loss_marks SEC(".maps");

const volatile __u32 loss_mark_count;

static __always_inline void advance(__u64 *mark, __u64 now)
{
	if (ONCE(*mark) < now)
		ONCE(*mark) = now;
}

/* Heartbeats, PFD management and node reports change no session. */
static __always_inline bool concerns_no_session(__u8 type)
{
	return (type >= HEARTBEAT_REQUEST && type <= PFD_MANAGEMENT_RESPONSE) ||
	       (type >= VERSION_NOT_SUPPORTED && type <= NODE_REPORT_RESPONSE);
}

#define LAST_MESSAGE 0
#define CONCERNS_ALL (-1)

/* mark_message returns the size of the message if another follows it. */
GLOBAL int mark_message(struct __sk_buff *skb, __u32 at, __u32 end)
{
	struct message m;

	if (!read_message(skb, at, end, &m))
		return CONCERNS_ALL;
	if (m.has_seid && m.type >= SESSION_ESTABLISHMENT_REQUEST && m.type <= SESSION_REPORT_RESPONSE) {
		__u64 now = bpf_ktime_get_ns(), hash = m.seid;
#pragma unroll
		for (int i = 0; i < LOSS_HASHES; i++) {
			hash = mix(hash + 1);
			__u32 index = scale(hash >> 32, loss_mark_count);
			__u64 *mark = bpf_map_lookup_elem(&loss_marks, &index);
			if (mark)
				advance(mark, now);
		}
	} else if (!concerns_no_session(m.type)) {
		return CONCERNS_ALL;
	}
	return m.follow_on || at + m.size < end ? m.size : LAST_MESSAGE;
}

/* mark_loss marks the sessions of the datagram in [at, end), or all if that is empty. */
GLOBAL int mark_loss(struct __sk_buff *skb, __u32 at, __u32 end)
{
	struct tap_state *state = only(&tap_state);
	int size = CONCERNS_ALL;

	if (!state)
		return 0;
#pragma nounroll
	for (int i = 0; i < MAX_BUNDLE; i++, at += size) {
		size = mark_message(skb, at, end);
		if (size <= 0)
			break;
	}
	if (size != LAST_MESSAGE)
		advance(&state->blanket, bpf_ktime_get_ns());
	__sync_fetch_and_add(&state->losses, 1);
	return 0;
}
