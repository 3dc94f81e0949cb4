/* The ring that carries N4 to user space. */
#pragma once

#include "loss.h"

/* As pfcp.Origin. */
enum origin {
	RECEIVED,
	SENT,
	TAKEN,
};

/* A UDP payload follows, or for a fragment the whole IP packet. */
struct record {
	__u64 time; /* CLOCK_MONOTONIC */
	struct address src, dst;
	__u16 src_port, dst_port;
	__u16 size; /* of what follows */
	__u8 origin;
	bool fragment;
};

#define MAX_RECORD_BODY 0xffff
#define MIN_RESERVATION 32

/* No map names the type, and bpf2go needs it in the BTF. */
const struct record *record_type __attribute__((unused));

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} ring SEC(".maps");

/* Waking costs an interrupt, so only the first record after Go fell asleep does. */
static __always_inline __u64 wakeup_flag(void)
{
	__u32 only = 0;
	struct tap_state *state = bpf_map_lookup_elem(&tap_state, &only);

	if (!state || !ONCE(state->listening))
		return BPF_RB_NO_WAKEUP;
	ONCE(state->listening) = false;
	return BPF_RB_FORCE_WAKEUP;
}

/* emit copies size octets of the frame into the ring, and reports whether it could. */
GLOBAL int emit(struct __sk_buff *skb, const struct packet *p, __u32 at, __u64 size, enum origin origin)
{
	if (!p || size == 0 || size > MAX_RECORD_BODY)
		return false;

	/*
	 * The verifier wants a constant size. On each way out of this loop it knows
	 * room as one, and a record wastes at most an eighth and a few octets.
	 */
	__u64 room = MIN_RESERVATION;
#pragma nounroll
	while (room < size && room < MAX_RECORD_BODY) {
		room += (room / 8 + 7) & ~7;
		barrier_var(room);
	}
	struct record *r = bpf_ringbuf_reserve(&ring, sizeof(*r) + room, 0);
	if (!r)
		return false;

	/* The clock is read after reserving: a drained ring has nothing older to come. */
	r->time = bpf_ktime_get_ns();
	r->src = p->src;
	r->dst = p->dst;
	r->src_port = bpf_ntohs(p->udp.src);
	r->dst_port = bpf_ntohs(p->udp.dst);
	r->size = size;
	r->origin = origin;
	r->fragment = p->part != WHOLE;

	/* Older verifiers take both bounds of the size only from this form. */
	__u64 last = size - 1;
	barrier_var(last);
	if (last >= room || bpf_skb_load_bytes(skb, at, r + 1, last + 1)) {
		bpf_ringbuf_discard(r, BPF_RB_NO_WAKEUP);
		return false;
	}
	bpf_ringbuf_submit(r, wakeup_flag());
	count(tapped);
	return true;
}
