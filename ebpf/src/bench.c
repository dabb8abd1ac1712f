// The XDP programs of the benchmark rig. The gateway never loads them.

#include <asm/byteorder.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>

#include "xdp.h"

static long (*const load_bytes)(struct xdp_md *context, __u32 offset, void *to,
                                __u32 length) = (void *)BPF_FUNC_xdp_load_bytes;

// These match bench.rs.
#define MARK 0x766f6963
#define TICKETS 65536
enum { MARKED, UNMARKED, GOAL, WATCH, CELLS };
enum { COUNT, TIME, CAPTURE };

// The end of a marked frame, which stays the end whatever headers a relay adds.
struct trailer {
    __u32 ticket;
    __be32 mark;
};

struct {
    int (*type)[BPF_MAP_TYPE_ARRAY];
    int (*max_entries)[CELLS];
    __u32 *key;
    __u64 *value;
} cells SECTION(".maps");

struct {
    int (*type)[BPF_MAP_TYPE_ARRAY];
    int (*max_entries)[TICKETS];
    __u32 *key;
    __u64 *value;
} arrivals SECTION(".maps");

static __u64 (*const frame_length)(struct xdp_md *context) = (void *)BPF_FUNC_xdp_get_buff_len;
static __u64 (*const now)(void) = (void *)BPF_FUNC_ktime_get_ns;

INLINE __u64 *entry(void *map, __u32 index)
{
    return map_lookup(map, &index);
}

INLINE int is_ipv4(struct xdp_md *context)
{
    struct ethhdr *ethernet = (void *)(long)context->data;
    return (void *)(ethernet + 1) <= (void *)(long)context->data_end &&
           ethernet->h_proto == __cpu_to_be16(ETH_P_IP);
}

// Counts and drops. The link has one queue, so the counts need no atomic operations.
SECTION("xdp") int mbms_sink(struct xdp_md *context)
{
    if (!is_ipv4(context))
        return XDP_PASS;
    struct trailer trailer = {};
    load_bytes(context, frame_length(context) - sizeof trailer, &trailer, sizeof trailer);
    int marked = trailer.mark == __cpu_to_be32(MARK);
    __u64 *count = entry(&cells, marked ? MARKED : UNMARKED);
    __u64 *goal = entry(&cells, GOAL);
    __u64 *watch = entry(&cells, WATCH);
    if (!count || !goal || !watch)
        return XDP_ABORTED;
    ++*count;
    if (!marked)
        return XDP_DROP;
    if (*watch == TIME) {
        __u64 *arrival = entry(&arrivals, trailer.ticket % TICKETS);
        if (arrival)
            *arrival = now();
    }
    // The frame that reaches the goal wakes the sender.
    if (*watch == CAPTURE || *count == *goal)
        return redirect_map(&sockets, 0, XDP_DROP);
    return XDP_DROP;
}

// Gives the bare forwarder all IPv4.
SECTION("xdp") int mbms_take(struct xdp_md *context)
{
    return is_ipv4(context) ? redirect_map(&sockets, 0, XDP_DROP) : XDP_PASS;
}

char licence[] SECTION("license") = "MIT OR Apache-2.0";
