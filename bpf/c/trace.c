/*
 * Two tracing programs around another's XDP program. The first sees uplink before
 * the UPF unwraps it, and the second sees downlink once it is wrapped.
 */
#define TRACING
#include "gtpu.h"

char __license[] SEC("license") = "Dual MIT/GPL";

/* How the kernel's struct xdp_buff has begun ever since it came. */
struct xdp_buff {
	void *data, *data_end;
};

/* The size of the frame that a CPU's XDP program was given. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} entry_size SEC(".maps");

/* The least that unwrapping takes off a packet. */
#define WRAPPING (sizeof(struct ipv4) + sizeof(struct udp) + sizeof(struct gtpu))

/* Enough of a frame for a glance, laid out so that the stack's words are aligned. */
struct head {
	__u16 padding;
	struct ethernet eth;
	union {
		struct ipv4 v4;
		struct ipv6 v6;
	};
	struct short_gpdu rest;
};

#define HEAD_SIZE (sizeof(struct head) - sizeof(__u16))

static __always_inline frame frame_of(const struct xdp_buff *xdp)
{
	return (frame){ .data = (__u64)xdp->data, .len = (__u64)xdp->data_end - (__u64)xdp->data };
}

GLOBAL int inspect(frame *f, enum heading heading)
{
	struct packet p = {};

	return parse_and_stamp(f, &p, LINK_UNKNOWN, heading);
}

static __always_inline void watch(frame *f, enum heading heading)
{
	enum sight sight = SIGHT_UNSURE;
	struct glance g;
	struct head head;

	if (read_frame(f, 0, &head.eth, HEAD_SIZE)) {
		if (head.eth.type == bpf_htons(ETH_P_IP))
			sight = glance_ipv4(f, &head.v4, &head + 1, &g);
		else if (head.eth.type == bpf_htons(ETH_P_IPV6))
			sight = glance_ipv6(f, &head.v6, &head + 1, &g);
	}
	if (sight == SIGHT_UNSURE) {
		inspect(f, heading);
	} else if (sight == SIGHT_GPDU) {
		const enum stamped stamped = stamp(g.key);
		if (unlikely(is_news(stamped)))
			note_glance(&g, stamped, heading);
	}
}

/* The loader names the function to trace. Its argument comes first, and then its result. */
SEC("fentry/xdp")
int idlewheel_enter(const __u64 *args)
{
	frame f = frame_of((void *)args[0]);
	__u32 *size = only(&entry_size);

	if (size)
		*size = f.len;
	watch(&f, INWARD);
	return 0;
}

SEC("fexit/xdp")
int idlewheel_exit(const __u64 *args)
{
	const __u32 verdict = args[1];
	const __u32 *size = only(&entry_size);

	/* tc sees what is passed up, and what is dropped is no activity. */
	if (!size || (verdict != XDP_TX && verdict != XDP_REDIRECT))
		return 0;
	frame f = frame_of((void *)args[0]);
	/* What has just been unwrapped is a subscriber's, whatever its source says. */
	watch(&f, f.len + WRAPPING <= *size ? FORWARDED : OUTWARD);
	return 0;
}
