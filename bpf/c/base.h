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

/* Where the programs are, as Vantage in options.go. The verifier drops the others' code. */
enum vantage {
	ON_HOST,
	VETH_PEER,
	MIRROR,
};

const volatile __u32 vantage;

/* A port that counts as PORT_PFCP does, in network order. */
const volatile __be16 other_n4_port = bpf_htons(PORT_PFCP);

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

static __always_inline void map_ipv4(struct address *to, __be32 addr)
{
	to->half[0] = 0;
	to->half[1] = (__u64)addr << 32 | 0xffff0000;
}

/* A fence on x86. Adding is the only atomic operation that Linux 5.15 has on arm64. */
static __always_inline void fence(__u32 *word)
{
	__u32 zero = 0;

	barrier_var(zero); /* or clang makes it an atomic "or" */
	__sync_fetch_and_add(word, zero);
}

/* only returns the value of an array that has one. */
static __always_inline void *only(void *array)
{
	__u32 first = 0;

	return bpf_map_lookup_elem(array, &first);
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

#define count(counter)                               \
	do {                                         \
		struct cpu_state *cpu = only(&cpus); \
		if (cpu)                             \
			cpu->counter++;              \
	} while (0)
