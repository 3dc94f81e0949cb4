/*
 * The programs of BenchmarkPacket. The kernel repeats a test run on one frame, so
 * each program that stamps first gives the frame a random TEID.
 */
#include "../../bpf/c/watch.h"

char __license[] SEC("license") = "Dual MIT/GPL";

/* The frame's TEIDs run from 0 to one less than this. */
const volatile __u32 tunnel_count;

static __always_inline __u32 set_teid(struct __sk_buff *skb, __u32 teid)
{
	struct gtpu *gtpu = (void *)(long)skb->data + ETH_HLEN + sizeof(struct ipv4) + sizeof(struct udp);

	if ((void *)(gtpu + 1) <= (void *)(long)skb->data_end)
		gtpu->teid = bpf_htonl(teid);
	return teid;
}

static __always_inline __u32 pick_teid(struct __sk_buff *skb)
{
	return set_teid(skb, scale(bpf_get_prandom_u32(), tunnel_count));
}

__u32 next_teid;

/* Gives the tunnels their first packets, one after the other. */
SEC("tc")
int in_turn(struct __sk_buff *skb)
{
	set_teid(skb, next_teid++ % tunnel_count);
	return watch(skb, true);
}

/* The real program. */
SEC("tc")
int with_table(struct __sk_buff *skb)
{
	pick_teid(skb);
	return watch(skb, true);
}

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1);
	__type(key, __u64);
	__type(value, __u64);
} last_seen SEC(".maps");

/* The usual design, behind the same parser and with the same counter. */
SEC("tc")
int with_hashmap(struct __sk_buff *skb)
{
	struct glance g;

	pick_teid(skb);
	if (glance(skb, &g) != SIGHT_GPDU)
		return PASS_ON;
	count(gpdus);

	__u64 key = g.key, *seen = bpf_map_lookup_elem(&last_seen, &key);
	if (seen)
		*seen = bpf_ktime_get_ns();
	else
		count(unknown);
	return PASS_ON;
}

/* The least that any design does: read and write one line of a table as large. */
SEC("tc")
int with_floor(struct __sk_buff *skb)
{
	__u32 index = pick_teid(skb) / 2;
	struct bucket *b = bpf_map_lookup_elem(&buckets, &index);

	if (b)
		ONCE(b->stamps[0]) += 2;
	return PASS_ON;
}

SEC("tc")
int real(struct __sk_buff *skb)
{
	return watch(skb, true);
}

SEC("tc")
int empty(void)
{
	return PASS_ON;
}
