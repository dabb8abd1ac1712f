// Sends UDP for the gateway's opened addresses and ports to the AF_XDP socket of the queue it came
// in on, and passes everything else to the kernel.
//
// The program decides only whose a packet is. The gateway checks lengths and checksums, so that a
// bad packet for one of its ports is counted under a reason.

#include <asm/byteorder.h>
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))

#define PORTS_PER_BLOCK 64
#define MAX_EXTENSION_HEADERS 4
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_FRAGMENT_OFFSET 0xfff8

// A run of ports at one address. IPv4 addresses are in their IPv6-mapped form.
struct block {
    __u32 address[4];
    __u32 number;
};

// The first eight bytes of any IPv6 extension header.
struct extension {
    __u8 next;
    __u8 length;
    __be16 fragment_offset;
    __u32 rest;
};

// One bit for each opened port. The loader reads a map's settings from these types.
struct {
    int (*type)[BPF_MAP_TYPE_HASH];
    int (*max_entries)[131072];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    struct block *key;
    __u64 *value;
} ports SECTION(".maps");

// The socket of each queue. The loader sets the size.
struct {
    int (*type)[BPF_MAP_TYPE_XSKMAP];
    int (*max_entries)[1];
    __u32 *key;
    __u32 *value;
} sockets SECTION(".maps");

static void *(*const map_lookup)(void *map, const void *key) = (void *)BPF_FUNC_map_lookup_elem;
static long (*const redirect_map)(void *map, __u64 key, __u64 otherwise) =
    (void *)BPF_FUNC_redirect_map;

// Each of these notes the destination and finds the UDP header, or returns null. Only the first
// fragment of a datagram has one.

INLINE struct udphdr *udp_in_ipv4(struct iphdr *ip, void *end, struct block *block)
{
    if ((void *)(ip + 1) > end || ip->protocol != IPPROTO_UDP || ip->ihl < 5)
        return 0;
    if (ip->frag_off & __cpu_to_be16(IPV4_FRAGMENT_OFFSET))
        return 0;
    block->address[2] = __cpu_to_be32(0xffff);
    block->address[3] = ip->daddr;
    return (void *)ip + ip->ihl * 4;
}

INLINE struct udphdr *udp_in_ipv6(struct ipv6hdr *ip, void *end, struct block *block)
{
    void *header = ip + 1;
    if (header > end)
        return 0;
    __builtin_memcpy(block->address, &ip->daddr, sizeof block->address);
    // A mapped address is not valid on the wire, and must not match an IPv4 port.
    if (!block->address[0] && !block->address[1] && block->address[2] == __cpu_to_be32(0xffff))
        return 0;

    __u8 next = ip->nexthdr;
#pragma unroll
    for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
        if (next == IPPROTO_UDP)
            return header;
        struct extension *extension = header;
        if ((void *)(extension + 1) > end)
            return 0;
        if (next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_DSTOPTS)
            header += (extension->length + 1) * 8;
        else if (next == IPPROTO_FRAGMENT &&
                 !(extension->fragment_offset & __cpu_to_be16(IPV6_FRAGMENT_OFFSET)))
            header += sizeof *extension;
        else
            return 0;
        next = extension->next;
    }
    return next == IPPROTO_UDP ? header : 0;
}

SECTION("xdp")
int mbms_steer(struct xdp_md *context)
{
    void *end = (void *)(long)context->data_end;
    struct ethhdr *ethernet = (void *)(long)context->data;
    if ((void *)(ethernet + 1) > end)
        return XDP_PASS;

    // A frame with a VLAN tag belongs to the VLAN's own interface, so it is passed.
    struct block block = {};
    struct udphdr *udp = 0;
    if (ethernet->h_proto == __cpu_to_be16(ETH_P_IP))
        udp = udp_in_ipv4((void *)(ethernet + 1), end, &block);
    else if (ethernet->h_proto == __cpu_to_be16(ETH_P_IPV6))
        udp = udp_in_ipv6((void *)(ethernet + 1), end, &block);
    if (!udp || (void *)(udp + 1) > end)
        return XDP_PASS;

    __u16 port = __be16_to_cpu(udp->dest);
    block.number = port / PORTS_PER_BLOCK;
    __u64 *opened = map_lookup(&ports, &block);
    if (!opened || !(*opened >> port % PORTS_PER_BLOCK & 1))
        return XDP_PASS;
    return redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
}

char licence[] SECTION("license") = "MIT OR Apache-2.0";
