/* The N4 tap: which datagrams are the UPF's own, and what becomes of them. */
#pragma once

#include "evidence.h"
#include "record.h"
#include "take.h"

#define LOOPBACK_INDEX 1 /* in every network namespace */
#define SOCK_DGRAM 2
#define AF_PACKET 17

/* The skb mark of idlewheel's own requests. */
const volatile __u32 own_mark;

/* The paths on which the UPF has itself sent N4. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct path);
	__type(value, bool);
} peers SEC(".maps");

/* Seen from outside: for a path from the UPF, the interface that its peer's datagrams take. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct path);
	__type(value, __u32);
} wires SEC(".maps");

/* Seen from outside: when a socket of the UPF last sent N4, or zero if it seems to have none. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u64);
} socket_seen SEC(".maps");

/* A UPF whose socket has been silent this long may have been replaced by one with none. */
#define SOCKET_MEMORY_NS 10000000000ULL

/*
 * udp_socket returns the UDP socket that wrote a packet, if one did. A packet from
 * a raw or packet socket may be a subscriber's, relayed by the UPF.
 */
static __always_inline struct bpf_sock *udp_socket(struct __sk_buff *skb)
{
	struct bpf_sock *sk = skb->sk;

	if (!sk || !(sk = bpf_sk_fullsock(sk)))
		return NULL;
	return sk->type == SOCK_DGRAM && sk->protocol == IPPROTO_UDP && sk->family != AF_PACKET ? sk : NULL;
}

static __always_inline void record_sent(struct __sk_buff *skb, const struct packet *p)
{
	struct path path = { p->src, p->dst };
	bool known = true;

	if (!bpf_map_lookup_elem(&peers, &path))
		bpf_map_update_elem(&peers, &path, &known, BPF_NOEXIST);
	record_packet(skb, p, SENT);
}

static __always_inline bool is_from_peer(const struct packet *p)
{
	struct path back = { p->dst, p->src };

	return bpf_map_lookup_elem(&peers, &back);
}

/*
 * Behind NAT, subscribers' downlink is addressed to this host when it passes the
 * hook. So a stranger gets only requests into the ring, and only into its first
 * half. That needs no loss mark: a request that matters gets a response, which
 * then has no request, and makes its sender a peer.
 */
static __always_inline bool is_welcome_stranger(const struct packet *p)
{
	return (p->part == LATER_FRAGMENT || is_n4_port(p->udp.dst)) && fits_in_half(p->end);
}

/*
 * tap_egress is for what leaves the UPF's own host. A packet that came in on a
 * device is forwarded, whatever its source says. One that a socket wrote is the
 * host's, whatever NAT has made of its source.
 *
 * On loopback a datagram passes both hooks. Egress records it, since only there
 * is its socket known, unless it is one that ingress is about to take.
 */
static __always_inline void tap_egress(struct __sk_buff *skb, const struct packet *p)
{
	const bool loopback = skb->ifindex == LOOPBACK_INDEX;

	if (skb->ingress_ifindex || skb->mark == own_mark || (loopback && is_expected(skb, p)))
		return;
	if (udp_socket(skb))
		record_sent(skb, p);
	else if (loopback && is_local(&p->src, p->ipv6) && !is_own_request(skb, p))
		record_packet(skb, p, RECEIVED);
}

static __always_inline __u32 wire_index(const struct __sk_buff *skb)
{
	return vantage == MIRROR ? 0 : skb->ifindex;
}

/* A packet keeps its socket across a veth, and XDP may leave it a gNB's on the same machine. */
static __always_inline bool has_n4_socket(struct __sk_buff *skb, const struct packet *p)
{
	const struct bpf_sock *sk = vantage == VETH_PEER ? udp_socket(skb) : NULL;

	return sk && sk->src_port != PORT_GTPU && (p->part == LATER_FRAGMENT || sk->src_port == bpf_ntohs(p->udp.src));
}

/*
 * tap_outward is for what has left the UPF, seen from outside. A subscriber can
 * write the UPF's address into a packet. So a datagram with no socket counts only
 * on the wire that its peer uses, and not where the UPF is known to use a socket.
 */
static __always_inline void tap_outward(struct __sk_buff *skb, const struct packet *p)
{
	struct path path = { p->src, p->dst };
	__u64 *seen = only(&socket_seen);

	if (!seen)
		return;
	if (has_n4_socket(skb, p)) {
		ONCE(*seen) = bpf_ktime_get_ns();
	} else {
		const __u32 *wire = bpf_map_lookup_elem(&wires, &path);
		if ((vantage == VETH_PEER && ONCE(*seen)) || !wire || *wire != wire_index(skb) || is_own_request(skb, p))
			return;
	}
	record_sent(skb, p);
}

static __always_inline void remember_wire(struct __sk_buff *skb, const struct packet *p, bool peer)
{
	struct path back = { p->dst, p->src };
	const __u32 wire = wire_index(skb), *known = bpf_map_lookup_elem(&wires, &back);
	__u64 *seen = only(&socket_seen);

	if (!known || *known != wire)
		bpf_map_update_elem(&wires, &back, &wire, BPF_ANY);
	/* If the socket is still there, its answer says so at once. */
	if (seen && peer && ONCE(*seen) + SOCKET_MEMORY_NS < bpf_ktime_get_ns())
		ONCE(*seen) = 0;
}

/* tap_inward is for what is on its way to the UPF, and reports whether to keep it from there. */
static __always_inline bool tap_inward(struct __sk_buff *skb, const struct packet *p)
{
	const bool peer = is_from_peer(p);

	/* NAT on the host may be about to make a peer's datagram local. */
	if (!(vantage == ON_HOST && peer) && !is_local(&p->dst, p->ipv6))
		return false;
	if (vantage != MIRROR && is_expected(skb, p)) {
		record_packet(skb, p, TAKEN);
		count(taken);
		return true;
	}
	if (vantage == ON_HOST && skb->ifindex == LOOPBACK_INDEX && is_local(&p->src, p->ipv6))
		return false;
	if (!peer && !is_welcome_stranger(p))
		return false;
	if (vantage != ON_HOST)
		remember_wire(skb, p, peer);
	record_packet(skb, p, RECEIVED);
	return false;
}

/* tap_copy counts a mirror's N4. A switch may cut its copies short, which is a loss. */
static __always_inline void tap_copy(struct __sk_buff *skb, const struct packet *p)
{
	const bool from_upf = is_local(&p->src, p->ipv6);
	struct copies *c = only(&copies);

	if (!c || (!from_upf && !is_local(&p->dst, p->ipv6)))
		return;
	if (p->part == WHOLE && bpf_ntohs(p->udp.length) > sizeof(p->udp) + p->length) {
		c->truncated++;
		mark_loss(skb, p->at, p->end);
	} else if (from_upf) {
		c->n4_from_upf++;
		tap_outward(skb, p);
	} else {
		c->n4_to_upf++;
		tap_inward(skb, p);
	}
}

/* tap reports whether a packet that may be N4 is to be kept from the UPF. */
static __always_inline bool tap(struct __sk_buff *skb, const struct packet *p, bool inward)
{
	if (vantage == MIRROR)
		tap_copy(skb, p);
	else if (inward)
		return tap_inward(skb, p);
	else if (vantage == ON_HOST)
		tap_egress(skb, p);
	else if (is_local(&p->src, p->ipv6))
		tap_outward(skb, p);
	return false;
}
