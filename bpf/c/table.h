/* The kernel's half of the tunnel table. table.go is the other, and explains it. */
#pragma once

#include "base.h"

#define SLOTS 5
#define MAX_PROBES 64

/* One cache line. */
struct bucket {
	__u64 keys[SLOTS];
	__u32 stamps[SLOTS];
	__u32 passed; /* eight 4-bit counts of the entries that found it full */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} buckets SEC(".maps");

/* The loader sets this, and sizes the map to match. */
const volatile __u32 bucket_count;

/*
 * read_clock reads the clock once for each tick of the kernel, and reports whether
 * it did. Its stamps are odd, which tells them from the other values that Go writes.
 */
static __always_inline bool read_clock(struct cpu_state *cpu)
{
	__u64 jiffies = bpf_jiffies64(); /* a plain load */

	if (likely(cpu->jiffies == jiffies))
		return false;
	cpu->stamp = bpf_ktime_get_ns() >> 22 | 1;
	ONCE(cpu->jiffies) = jiffies;
	return true;
}

/* How far a stamp may be ahead of a CPU that was stopped after it read the clock: 275 s. */
#define LEAD 65536

/* is_current reports whether a stamp is now, or ahead as another CPU's may be. */
static __always_inline bool is_current(const __u32 *stamp, __u32 now)
{
	return !((ONCE(*stamp) - now) & ~(LEAD - 2));
}

/*
 * touch writes a stamp, and reports whether it had to. A current one is left, so
 * CPUs can share a busy cache line.
 */
static __always_inline bool touch(__u32 *stamp, __u32 now)
{
	if (is_current(stamp, now))
		return false;
	ONCE(*stamp) = now;
	return true;
}

/*
 * touch_if stamps an entry, and reports whether it still has its key and that stamp.
 * Whoever removes an entry clears the key first, and reads the stamp last. Whoever
 * adds one clears the stamp first, so the same key may be back without it.
 */
static __always_inline bool touch_if(__u32 *stamp, __u32 now, const __u64 *stored, __u64 key)
{
	if (touch(stamp, now))
		fence(stamp);
	return ONCE(*stored) == key && is_current(stamp, now);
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

/* Zero marks a free slot. */
static __always_inline __u64 nonzero(__u64 key)
{
	return key ?: 1;
}

enum stamped {
	STAMPED,
	STAMPED_FIRST, /* the entry had no packet before, or this CPU none in this tick */
	NO_ENTRY,
};

/* stamp_anywhere follows a key past full buckets. */
GLOBAL int stamp_anywhere(__u64 key)
{
	struct cpu_state *cpu = only(&cpus);
	if (!cpu)
		return STAMPED;
	const bool sampled = read_clock(cpu);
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
			if (ONCE(b->keys[slot]) != key)
				continue;
			const bool first = sampled || !(ONCE(b->stamps[slot]) & 1);
			if (!touch_if(&b->stamps[slot], cpu->stamp, &b->keys[slot], key))
				return NO_ENTRY;
			return first ? STAMPED_FIRST : STAMPED;
		}
		if (!(ONCE(b->passed) >> (hash >> 8 & 7) * 4 & 15))
			break;
	}
	return NO_ENTRY;
}

/* stamp counts a G-PDU, and writes the time into its tunnel's entry. */
static __always_inline enum stamped stamp(__u64 key)
{
	struct cpu_state *cpu = only(&cpus);
	if (unlikely(!cpu))
		return STAMPED;
	cpu->gpdus++;
	if (unlikely(!key || bpf_jiffies64() != ONCE(cpu->jiffies)))
		return stamp_anywhere(nonzero(key));

	const __u32 now = cpu->stamp;
	__u32 index = scale(mix(key) >> 32, bucket_count);
	struct bucket *b = bpf_map_lookup_elem(&buckets, &index);
	if (unlikely(!b))
		return STAMPED;
	__u64 slot = likely_slot(b, key);
	barrier_var(slot);
	if (likely(slot < SLOTS) && likely(ONCE(b->keys[slot]) == key) && likely(ONCE(b->stamps[slot]) & 1) &&
	    likely(touch_if(&b->stamps[slot], now, &b->keys[slot], key)))
		return STAMPED;
	return stamp_anywhere(key);
}
