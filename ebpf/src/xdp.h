// What both XDP objects need.

#pragma once

#include "bpf.h"

// The socket of each queue. The loader sets the size.
struct {
    int (*type)[BPF_MAP_TYPE_XSKMAP];
    int (*max_entries)[1];
    __u32 *key;
    __u32 *value;
} sockets SECTION(".maps");

static long (*const redirect_map)(void *map, __u64 key,
                                  __u64 otherwise) = (void *)BPF_FUNC_redirect_map;
