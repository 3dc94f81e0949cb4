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

/*
 * The ring is held in a map, so that all hooks change to one of another size at
 * the same moment, and no response can get ahead of its request.
 */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_RINGBUF);
		__uint(max_entries, 1 << 16);
	});
} ring_holder SEC(".maps");

static __always_inline bool fits_in_half(__u32 size)
{
	void *ring = only(&ring_holder);

	return ring && bpf_ringbuf_query(ring, BPF_RB_AVAIL_DATA) + size <= bpf_ringbuf_query(ring, BPF_RB_RING_SIZE) / 2;
}

/* Waking costs an interrupt, so only the first record after Go fell asleep does. */
static __always_inline __u64 wakeup_flag(void)
{
	struct tap_state *state = only(&tap_state);

	if (!state || !ONCE(state->listening))
		return BPF_RB_NO_WAKEUP;
	ONCE(state->listening) = false;
	return BPF_RB_FORCE_WAKEUP;
}

/* emit copies size octets of the frame into the ring, and reports whether it could. */
GLOBAL int emit(struct __sk_buff *skb, const struct packet *p, __u32 at, __u64 size, enum origin origin)
{
	void *ring = only(&ring_holder);

	if (!ring || !p || size == 0 || size > MAX_RECORD_BODY)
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
	struct record *r = bpf_ringbuf_reserve(ring, sizeof(*r) + room, 0);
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
