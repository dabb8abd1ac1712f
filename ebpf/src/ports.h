// The gateway's opened addresses and ports.

#pragma once

#include <asm/byteorder.h>

#include "bpf.h"

#define PORTS_PER_BLOCK 64

// A run of ports at one address. IPv4 addresses are in their IPv6-mapped form.
//
// Without CAP_PERFMON, Linux 6.1 refuses a short store into a stack word that already holds a
// value. So all that these programs keep on the stack is whole words, which are volatile lest the
// compiler split them.
struct block {
    volatile __u64 address[2];
    volatile __u64 number;
};

// One bit for each opened port. The loader reads a map's settings from these types.
struct {
    int (*type)[BPF_MAP_TYPE_HASH];
    int (*max_entries)[131072];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    struct block *key;
    __u64 *value;
} ports SECTION(".maps");

// The word that has `first` before `second` in memory.
INLINE __u64 word(__u32 first, __u32 second)
{
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    return (__u64)second << 32 | first;
#else
    return (__u64)first << 32 | second;
#endif
}

// Looks an index up in an array or a socket map.
INLINE void *entry(void *map, __u32 index)
{
    volatile __u64 key = word(index, 0);
    return map_lookup(map, (const void *)&key);
}

INLINE int is_open(__u64 high, __u64 low, __u16 port)
{
    struct block block;
    block.address[0] = high;
    block.address[1] = low;
    block.number = port / PORTS_PER_BLOCK;
    __u64 *opened = map_lookup(&ports, &block);
    return opened && *opened >> port % PORTS_PER_BLOCK & 1;
}

INLINE int is_open_ipv4(__be32 address, __u16 port)
{
    return is_open(0, word(__cpu_to_be32(0xffff), address), port);
}

INLINE int is_open_ipv6(__be32 a, __be32 b, __be32 c, __be32 d, __u16 port)
{
    // A mapped address is not valid on the wire, and must not match an IPv4 port.
    int is_mapped = !a && !b && c == __cpu_to_be32(0xffff);
    return !is_mapped && is_open(word(a, b), word(c, d), port);
}
