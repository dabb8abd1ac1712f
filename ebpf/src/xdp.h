// What both XDP objects need.

#pragma once

#include <linux/bpf.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

// The socket of each queue. The loader sets the size.
struct {
    int (*type)[BPF_MAP_TYPE_XSKMAP];
    int (*max_entries)[1];
    __u32 *key;
    __u32 *value;
} sockets SECTION(".maps");

static void *(*const map_lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const redirect_map)(void *map, __u64 key,
                                  __u64 otherwise) = (void *)BPF_FUNC_redirect_map;
static long (*const load_bytes)(struct xdp_md *context, __u32 offset, void *to,
                                __u32 length) = (void *)BPF_FUNC_xdp_load_bytes;
