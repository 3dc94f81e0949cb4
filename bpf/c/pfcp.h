/* PFCP message headers, TS 29.244 clause 7.2. The kernel reads no further. */
#pragma once

#include "parse.h"

#define PFCP_VERSION 0xe0
#define PFCP_VERSION_1 0x20
#define PFCP_FOLLOW_ON 0x04
#define PFCP_HAS_SEID 0x01

/* A bundle of more messages than this counts as one that cannot be read. */
#define MAX_BUNDLE 256

enum pfcp_type {
	HEARTBEAT_REQUEST = 1,
	PFD_MANAGEMENT_RESPONSE = 4,
	VERSION_NOT_SUPPORTED = 11,
	NODE_REPORT_REQUEST = 12,
	NODE_REPORT_RESPONSE = 13,
	SESSION_ESTABLISHMENT_REQUEST = 50,
	SESSION_REPORT_REQUEST = 56,
	SESSION_REPORT_RESPONSE = 57,
};

struct message {
	__u64 seid;
	__u32 seq;
	__u32 size; /* with the header */
	__u8 type;
	bool has_seid;
	bool follow_on;
};

/* read_message reads the header at an offset, if it is there in full before end. */
static __always_inline bool read_message(struct __sk_buff *skb, __u32 at, __u32 end, struct message *m)
{
	struct {
		__u8 flags;
		__u8 type;
		__be16 length;
		__be32 word[3];
	} h = {};

	if (at + 8 > end || bpf_skb_load_bytes(skb, at, &h, 8) || (h.flags & PFCP_VERSION) != PFCP_VERSION_1)
		return false;
	m->type = h.type;
	m->size = 4 + bpf_ntohs(h.length);
	m->has_seid = h.flags & PFCP_HAS_SEID;
	m->follow_on = h.flags & PFCP_FOLLOW_ON;
	if (!m->has_seid) {
		m->seid = 0;
		m->seq = bpf_ntohl(h.word[0]) >> 8;
		return m->size >= 8;
	}
	if (at + sizeof(h) > end || !load(skb, at, &h))
		return false;
	m->seid = (__u64)bpf_ntohl(h.word[0]) << 32 | bpf_ntohl(h.word[1]);
	m->seq = bpf_ntohl(h.word[2]) >> 8;
	return m->size >= sizeof(h);
}
