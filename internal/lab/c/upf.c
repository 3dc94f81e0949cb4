/*
 * The lab's XDP UPF, for IPv4. Its data network is on the N3 link too. It keeps no
 * sessions: a packet for the downlink starts with the tunnel that it is to take.
 */
#include "../../../bpf/c/headers.h"

char __license[] SEC("license") = "Dual MIT/GPL";

#define PORT_N6 9

/* What user data starts with. */
struct order {
	__be32 answer; /* to an uplink packet, if not zero */
	__be32 gnb;
	__be32 teid;
};

struct tunnel_header {
	struct gtpu gtpu;
	__be32 optional, container;
};

struct datagram {
	struct ethernet eth;
	struct ipv4 ip;
	struct udp udp;
} __attribute__((packed));

struct counts {
	__u64 uplink, downlink;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct counts);
} counts SEC(".maps");

static __always_inline __be16 checksum(const struct ipv4 *ip)
{
	__u32 sum = bpf_csum_diff(NULL, 0, (__be32 *)ip, sizeof(*ip), 0);

	sum = (sum >> 16) + (sum & 0xffff);
	return ~((sum >> 16) + sum);
}

/* send_down writes the headers of a downlink G-PDU, and sends it back the way that it came. */
static __always_inline int send_down(struct xdp_md *xdp, struct ethernet from, __be32 upf, struct order to, struct counts *c)
{
	void *data = (void *)(long)xdp->data, *end = (void *)(long)xdp->data_end;
	struct datagram *d = data;
	struct tunnel_header *t = (void *)(d + 1);
	const __u16 size = end - data - sizeof(d->eth);

	if ((void *)(t + 1) > end)
		return XDP_DROP;
	struct ipv4 ip = { .version_length = IPV4_PLAIN, .total = bpf_htons(size), .ttl = 64, .protocol = IPPROTO_UDP, .src = upf, .dst = to.gnb };
	ip.checksum = checksum(&ip);
	__builtin_memcpy(data, from.addresses + ETH_ALEN, ETH_ALEN);
	__builtin_memcpy(data + ETH_ALEN, from.addresses, ETH_ALEN);
	d->eth.type = from.type;
	d->ip = ip;
	d->udp = (struct udp){ bpf_htons(PORT_GTPU), bpf_htons(PORT_GTPU), bpf_htons(size - sizeof(ip)), 0 };
	*t = (struct tunnel_header){
		{ GTPU_VERSION_1 | GTPU_HAS_NEXT, GTPU_GPDU, bpf_htons(size - sizeof(ip) - sizeof(d->udp) - sizeof(t->gtpu)), to.teid },
		bpf_htonl(0x85),
		bpf_htonl(0x01000900),
	};
	__sync_fetch_and_add(&c->downlink, 1);
	return XDP_TX;
}

SEC("xdp")
int lab_upf(struct xdp_md *xdp)
{
	void *end = (void *)(long)xdp->data_end;
	const struct datagram *d = (void *)(long)xdp->data;
	const struct tunnel_header *t = (void *)(d + 1);
	struct counts *c = only(&counts);

	if (!c || (void *)(t + 1) > end || d->eth.type != bpf_htons(ETH_P_IP) || d->ip.protocol != IPPROTO_UDP)
		return XDP_PASS;
	const struct ethernet from = d->eth;
	const __be32 upf = d->ip.dst;

	if (d->udp.dst == bpf_htons(PORT_N6)) {
		const struct order to = *(const struct order *)t;
		return bpf_xdp_adjust_head(xdp, -(int)sizeof(*t)) ? XDP_DROP : send_down(xdp, from, upf, to, c);
	}
	const struct order *to = (void *)(t + 1);
	if (d->udp.dst != bpf_htons(PORT_GTPU) || t->gtpu.type != GTPU_GPDU || (void *)(to + 1) > end)
		return XDP_PASS;
	__sync_fetch_and_add(&c->uplink, 1);
	return to->answer && to->gnb ? send_down(xdp, from, upf, *to, c) : XDP_DROP;
}
