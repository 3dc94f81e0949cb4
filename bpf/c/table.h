/* The kernel's half of the tunnel table. table.go is the other, and explains it. */
#pragma once

#include "base.h"

#define SLOTS 5
#define MAX_PROBES 64
#define CELLS_PER_LINE 16

/* One cache line. */
struct bucket {
	__u64 keys[SLOTS];
	__u32 stamps[SLOTS];
	__u32 passed; /* eight 4-bit counts of the entries that found it full */
};

struct cell_line {
	__u32 stamps[CELLS_PER_LINE];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} buckets SEC(".maps");

/* The stamps of tunnels that have no entry, shared by hash. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct cell_line);
} cells SEC(".maps");

/* The loader sets these, and sizes the maps to match. */
const volatile __u32 bucket_count;
const volatile __u32 cell_count;

/*
 * stamp_now reads the clock once for each tick of the kernel: bpf_jiffies64 is a
 * plain load. Its stamps are odd, which tells them from those that Go writes.
 */
static __always_inline __u32 stamp_now(struct cpu_state *cpu)
{
	__u64 jiffies = bpf_jiffies64();

	if (unlikely(cpu->jiffies != jiffies)) {
		cpu->stamp = bpf_ktime_get_ns() >> 22 | 1;
		ONCE(cpu->jiffies) = jiffies;
	}
	return cpu->stamp;
}

/*
 * A stamp that is now, or a few steps ahead as another CPU's may be, is not
 * written again. So CPUs can share a busy tunnel's cache line.
 */
static __always_inline bool is_current(__u32 stamp, __u32 now)
{
	return !((stamp - now) & ~14);
}

/*
 * stamp_slot reports whether a slot holds key. The key is read again at the end:
 * if Go removed the entry meanwhile, the stamp belongs in the cell.
 */
static __always_inline bool stamp_slot(struct bucket *b, __u64 slot, __u64 key, __u32 now)
{
	if (unlikely(ONCE(b->keys[slot]) != key))
		return false;
	if (!is_current(ONCE(b->stamps[slot]), now)) {
		ONCE(b->stamps[slot]) = now;
		/* A fence on x86, and the only atomic operation that Linux 5.15 has on arm64. */
		__u32 zero = 0;
		barrier_var(zero); /* or clang makes it an atomic "or" */
		__sync_fetch_and_add(&b->stamps[slot], zero);
	}
	return ONCE(b->keys[slot]) == key;
}

/*
 * likely_slot finds a key by its low half. It does not branch, since no CPU could
 * predict the slot, and a wrong guess would hold it up until the bucket arrives.
 */
static __always_inline __u64 likely_slot(const struct bucket *b, __u64 key)
{
	__u64 slot = 0;

#pragma unroll
	for (int i = 1; i < SLOTS; i++) {
		__u64 difference = (__u32)b->keys[i] ^ (__u32)key;
		slot |= (difference - 1) >> 32 & i;
	}
	return slot;
}

/* stamp_anywhere follows a key past full buckets, and falls back on its cell. */
GLOBAL int stamp_anywhere(__u64 key, __u32 now)
{
	const __u64 hash = mix(key);
	__u64 probe = hash;

#pragma nounroll
	for (int i = 0; i < MAX_PROBES; i++, probe = mix(probe + 1)) {
		__u32 index = scale(probe >> 32, bucket_count);
		struct bucket *b = bpf_map_lookup_elem(&buckets, &index);
		if (!b)
			break;
#pragma unroll
		for (int slot = 0; slot < SLOTS; slot++) {
			if (stamp_slot(b, slot, key, now))
				return 0;
		}
		if (!(ONCE(b->passed) >> (hash >> 8 & 7) * 4 & 15))
			break;
	}

	__u32 cell = scale(hash, cell_count), index = cell / CELLS_PER_LINE;
	struct cell_line *line = bpf_map_lookup_elem(&cells, &index);
	if (line && !is_current(ONCE(line->stamps[cell % CELLS_PER_LINE]), now))
		ONCE(line->stamps[cell % CELLS_PER_LINE]) = now;
	count(unknown);
	return 0;
}

/* stamp records a G-PDU on the tunnel with the given key. */
static __always_inline void stamp(__u64 key)
{
	if (unlikely(!key))
		key = 1; /* zero marks a free slot */

	__u32 index = scale(mix(key) >> 32, bucket_count);
	struct bucket *b = bpf_map_lookup_elem(&buckets, &index);
	struct cpu_state *cpu = this_cpu();
	if (unlikely(!b || !cpu))
		return;

	__u64 slot = likely_slot(b, key);
	__u32 now = stamp_now(cpu);
	cpu->gpdus++;
	barrier_var(slot);
	if (unlikely(slot >= SLOTS || !stamp_slot(b, slot, key, now)))
		stamp_anywhere(key, now);
}
