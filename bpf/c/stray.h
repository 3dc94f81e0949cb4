/* The kernel's half of the record of G-PDUs with no entry. stray.go explains it. */
#pragma once

#include "key.h"
#include "table.h"

#define STRAY_SETS 16384
#define WAYS 8
#define CELLS_PER_LINE 16

/* The last bit of the TEID within a key. It is flipped in the key of a stray that was sent. */
#define SENT_BIT (1 << 24)

/* All strays with one TEID are in one set. */
struct stray_set {
	__u64 keys[WAYS];
	__u32 stamps[WAYS];
	__u32 writers; /* a CPU may replace a stray while it is alone here */
	/* The latest packets that only a cell holds. The pairs are for received and sent. */
	__u32 evicted[2];
	__u32 skipped[2];
	__u32 forwarded;
	__u32 removed; /* Go's */
	__u8 sent;     /* a bit for each way */
	__u8 named;    /* a bit for each way whose tunnel N4 has named since */
	struct address addresses[WAYS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, STRAY_SETS);
	__type(key, __u32);
	__type(value, struct stray_set);
} strays SEC(".maps");

struct cell_line {
	__u32 stamps[CELLS_PER_LINE];
};

/* Stamps that tunnels share by the hash of their keys. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct cell_line);
} cells SEC(".maps");

const volatile __u32 cell_count;

#define REGISTERS 1024

/* A HyperLogLog of the received strays, whose registers hold a stamp for each rank. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, REGISTERS);
	__type(key, __u32);
	__type(value, struct cell_line);
} census SEC(".maps");

/* set_of keeps a TEID apart from its twin under SENT_BIT, and spreads a run of TEIDs evenly. */
static __always_inline struct stray_set *set_of(__be32 teid)
{
	const __u32 n = bpf_ntohl(teid);
	__u32 index = scale(n / 2 * 0x9e3779b1, STRAY_SETS / 2) * 2 + n % 2;

	return bpf_map_lookup_elem(&strays, &index);
}

/* spill stamps a key's cell. It is never given a time from the past, so CPUs need not agree. */
GLOBAL int spill(__u64 key, __u32 now)
{
	__u32 cell = scale(mix(key), cell_count), index = cell / CELLS_PER_LINE;
	struct cell_line *line = bpf_map_lookup_elem(&cells, &index);

	if (line)
		touch(&line->stamps[cell % CELLS_PER_LINE], now);
	return 0;
}

GLOBAL int enrol(__u64 key, __u32 now)
{
	const __u64 hash = mix(mix(key));
	__u32 index = hash >> 32 & (REGISTERS - 1);
	struct cell_line *line = bpf_map_lookup_elem(&census, &index);
	__u64 rank = 0;

	if (!line)
		return 0;
#pragma unroll
	for (int i = 1; i < CELLS_PER_LINE; i++)
		rank += ((hash >> (64 - i)) - 1) >> 63; /* the leading zeros, with no branch */
	barrier_var(rank);
	touch(&line->stamps[rank % CELLS_PER_LINE], now);
	return 0;
}

/* age allows for a stamp that is ahead. One that was never written is the oldest. */
static __always_inline __u32 age(__u32 stamp, __u32 now)
{
	return (now + LEAD - stamp) | ((stamp & 1) - 1);
}

/* replace_oldest is for the only writer of a set. */
static __always_inline void replace_oldest(struct stray_set *set, __u64 stored, const struct address *dst, __u32 sent, __u32 now)
{
	__u64 oldest = 0;

#pragma unroll
	for (int i = 0; i < WAYS; i++) {
		__u64 rated = (__u64)age(ONCE(set->stamps[i]), now) * WAYS + i;
		oldest = rated > oldest ? rated : oldest;
	}
	barrier_var(oldest);
	const __u64 way = oldest % WAYS, victim = set->keys[way];
	if (victim) {
		const __u64 was_sent = set->sent >> way & 1;
		spill(victim ^ was_sent * SENT_BIT, now);
		ONCE(set->keys[way]) = 0;
		fence(&set->writers);
		const __u32 last = ONCE(set->stamps[way]);
		if (age(last, now) < LEAD)
			spill(victim ^ was_sent * SENT_BIT, last);
		if (age(last, now) < age(set->evicted[was_sent], now))
			ONCE(set->evicted[was_sent]) = last;
	}
	set->addresses[way] = *dst;
	set->sent = (set->sent & ~(1 << way)) | sent << way;
	set->named &= ~(1 << way);
	barrier();
	ONCE(set->stamps[way]) = now;
	ONCE(set->keys[way]) = stored;
}

/* refresh_stray stamps a stray that has its way already, and reports whether it has. */
GLOBAL int refresh_stray(__u64 key, __be32 teid, __u32 sent, __u32 now)
{
	struct stray_set *set = set_of(teid);
	const __u64 stored = sent ? key ^ SENT_BIT : key;

	if (!set || !stored)
		return false;
#pragma unroll
	for (int way = 0; way < WAYS; way++) {
		if (ONCE(set->keys[way]) == stored)
			return touch_if(&set->stamps[way], now, &set->keys[way], stored);
	}
	return false;
}

/* add_stray never waits: where another CPU is at work, the packet goes to its cell. */
GLOBAL int add_stray(__u64 key, __be32 teid, const struct address *dst, __u32 sent, __u32 now)
{
	struct stray_set *set = set_of(teid);

	if (!set || !dst)
		return 0;
	barrier_var(sent);
	sent &= 1;
	const __u64 stored = key ^ sent * SENT_BIT;
	__sync_fetch_and_add(&set->writers, 1);
	if (ONCE(set->writers) == 1 && stored) {
		replace_oldest(set, stored, dst, sent, now);
	} else {
		spill(key, now);
		touch(&set->skipped[sent], now);
	}
	__sync_fetch_and_add(&set->writers, -1);
	return 0;
}

/* A subscriber can write a forwarded packet, so it keeps its time but displaces no stray. */
static __always_inline void add_forwarded(__u64 key, __be32 teid, __u32 now)
{
	struct stray_set *set = set_of(teid);

	if (!set)
		return;
	spill(key, now);
	touch(&set->forwarded, now);
	fence(&set->forwarded);
}
