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

/* The kernel's stamps are odd, which tells them from those that Go writes. */
static __always_inline __u32 stamp_now(void)
{
	return bpf_ktime_get_coarse_ns() >> 22 | 1;
}

/* An unchanged stamp is not written, so CPUs can share a busy tunnel's line. */
static __always_inline void refresh(__u32 *stamp, __u32 now)
{
	if (ONCE(*stamp) != now)
		ONCE(*stamp) = now;
}

/*
 * stamp_entry reports whether b holds key. The key is read again after the
 * write: if Go removed the entry meanwhile, the stamp belongs in the cell.
 */
static __always_inline bool stamp_entry(struct bucket *b, __u64 key, __u32 now)
{
#pragma unroll
	for (int i = 0; i < SLOTS; i++) {
		if (ONCE(b->keys[i]) == key) {
			refresh(&b->stamps[i], now);
			return ONCE(b->keys[i]) == key;
		}
	}
	return false;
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
		if (!b || stamp_entry(b, key, now))
			return 0;
		if (!(ONCE(b->passed) >> (hash >> 8 & 7) * 4 & 15))
			break;
	}

	__u32 cell = scale(hash, cell_count), index = cell / CELLS_PER_LINE;
	struct cell_line *line = bpf_map_lookup_elem(&cells, &index);
	if (line)
		refresh(&line->stamps[cell % CELLS_PER_LINE], now);
	count(unknown);
	return 0;
}

/* stamp records a G-PDU on the tunnel with the given key. */
static __always_inline void stamp(__u64 key)
{
	if (unlikely(!key))
		key = 1; /* zero marks a free slot */

	__u32 now = stamp_now();
	count(gpdus);

	__u32 index = scale(mix(key) >> 32, bucket_count);
	struct bucket *b = bpf_map_lookup_elem(&buckets, &index);
	if (unlikely(!b || !stamp_entry(b, key, now)))
		stamp_anywhere(key, now);
}
