/*
 * A frame is what the parser reads: a socket buffer at tc, and with TRACING the
 * buffer of another's XDP program, which only a helper may read.
 */
#pragma once

#include "base.h"

#ifdef TRACING

/* Without a name of its own, the verifier would take it for a tracing program's context. */
typedef struct xdp_frame_view {
	__u64 data, len;
} frame;

static __always_inline __u32 frame_size(const frame *f)
{
	return f ? f->len : 0;
}

/* XDP runs before packets are joined. */
static __always_inline __u32 gso_size(const frame *f __attribute__((unused)))
{
	return 0;
}

static __always_inline bool read_frame(const frame *f, __u32 at, void *to, __u32 size)
{
	return f && (__u64)at + size <= f->len && bpf_probe_read_kernel(to, size, (void *)(f->data + at)) == 0;
}

#else

typedef struct __sk_buff frame;

static __always_inline __u32 frame_size(const frame *f)
{
	return f->len;
}

static __always_inline __u32 gso_size(const frame *f)
{
	return f->gso_size;
}

static __always_inline bool read_frame(const frame *f, __u32 at, void *to, __u32 size)
{
	return bpf_skb_load_bytes(f, at, to, size) == 0;
}

#endif

#define load(f, at, to) read_frame(f, at, to, sizeof(*(to)))
