/* What every part needs: the kernel's interface, addresses, and the counters. */
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

/* ONCE reads or writes, in one access, a word that Go or another CPU shares. */
#define ONCE(x) (*(volatile typeof(x) *)&(x))

/*
 * The verifier checks a global function once, whoever calls it, which keeps
 * nested loops within its limits. It takes any pointer argument to be nullable.
 */
#define GLOBAL __attribute__((noinline))

#define PORT_GTPU 2152
#define PORT_PFCP 8805

/* Linux puts at most 128 segments into one GRO or GSO packet of UDP. */
#define MAX_SEGMENTS 256

/* An IPv6 address, or an IPv4 address mapped into one, in network order. */
struct address {
	__u64 half[2];
};

static __always_inline bool same_address(const struct address *a, const struct address *b)
{
	return a->half[0] == b->half[0] && a->half[1] == b->half[1];
}

static __always_inline __u32 min(__u32 a, __u32 b)
{
	return a < b ? a : b;
}

/* mix lets every bit of x reach both halves of the result. */
static __always_inline __u64 mix(__u64 x)
{
	x = (x ^ x >> 32) * 0x9e3779b97f4a7c15;
	return (x ^ x >> 32) * 0xd6e8feb86659fd93;
}

/* scale maps a hash evenly to [0, n), with no division. */
static __always_inline __u32 scale(__u32 hash, __u32 n)
{
	return (__u64)hash * n >> 32;
}

/* What each CPU keeps for itself: a recent time, and the counters. */
struct cpu_state {
	__u64 jiffies; /* when stamp was made; the count never is zero */
	__u32 stamp;
	__u64 gpdus;
	__u64 unknown;
	__u64 unparsed;
	__u64 tapped;
	__u64 taken;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct cpu_state);
} cpus SEC(".maps");

static __always_inline struct cpu_state *this_cpu(void)
{
	__u32 only = 0;

	return bpf_map_lookup_elem(&cpus, &only);
}

#define count(counter)                              \
	do {                                        \
		struct cpu_state *cpu = this_cpu(); \
		if (cpu)                            \
			cpu->counter++;             \
	} while (0)
