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

#include "xdp.h"

#define NO_PORT 0
#define PORTS_PER_BLOCK 64
#define MAX_EXTENSION_HEADERS 4
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_FRAGMENT_OFFSET 0xfff8

// A run of ports at one address. IPv4 addresses are in their IPv6-mapped form.
struct block {
    __u32 address[4];
    __u32 number;
};

// The start of any IPv6 extension header.
struct extension {
    __u8 next;
    __u8 length;
    __be16 fragment_offset;
};

// One bit for each opened port. The loader reads a map's settings from these types.
struct {
    int (*type)[BPF_MAP_TYPE_HASH];
    int (*max_entries)[131072];
    int (*map_flags)[BPF_F_NO_PREALLOC];
    struct block *key;
    __u64 *value;
} ports SECTION(".maps");

// The destination port of a UDP header that is not in its usual place, or NO_PORT. A helper reads
// it because a variable offset into the packet would need CAP_PERFMON.
INLINE __u16 port_at(struct xdp_md *context, __u32 offset)
{
    struct udphdr udp = {};
    return load_bytes(context, offset, &udp, sizeof udp) ? NO_PORT : __be16_to_cpu(udp.dest);
}

// Each of these notes the destination address, and returns the UDP destination port or NO_PORT.
// Only the first fragment of a datagram shows a port.

INLINE __u16 port_in_ipv4(struct xdp_md *context, struct iphdr *ip, void *end, struct block *block)
{
    struct udphdr *udp = (void *)(ip + 1);
    if ((void *)(udp + 1) > end || ip->protocol != IPPROTO_UDP || ip->ihl < 5)
        return NO_PORT;
    if (ip->frag_off & __cpu_to_be16(IPV4_FRAGMENT_OFFSET))
        return NO_PORT;
    block->address[2] = __cpu_to_be32(0xffff);
    block->address[3] = ip->daddr;
    return ip->ihl == 5 ? __be16_to_cpu(udp->dest) : port_at(context, ETH_HLEN + ip->ihl * 4);
}

INLINE __u16 port_in_ipv6(struct xdp_md *context, struct ipv6hdr *ip, void *end,
                          struct block *block)
{
    struct udphdr *udp = (void *)(ip + 1);
    if ((void *)(udp + 1) > end)
        return NO_PORT;
    __builtin_memcpy(block->address, &ip->daddr, sizeof block->address);
    // A mapped address is not valid on the wire, and must not match an IPv4 port.
    if (!block->address[0] && !block->address[1] && block->address[2] == __cpu_to_be32(0xffff))
        return NO_PORT;
    if (ip->nexthdr == IPPROTO_UDP)
        return __be16_to_cpu(udp->dest);

    __u8 kind = ip->nexthdr;
    __u32 offset = ETH_HLEN + sizeof *ip;
#pragma unroll
    for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
        struct extension extension = {};
        int fragment = kind == IPPROTO_FRAGMENT;
        if (!fragment && kind != IPPROTO_HOPOPTS && kind != IPPROTO_ROUTING &&
            kind != IPPROTO_DSTOPTS)
            return NO_PORT;
        if (load_bytes(context, offset, &extension, sizeof extension))
            return NO_PORT;
        if (fragment && extension.fragment_offset & __cpu_to_be16(IPV6_FRAGMENT_OFFSET))
            return NO_PORT;
        offset += fragment ? 8 : (extension.length + 1) * 8;
        kind = extension.next;
        if (kind == IPPROTO_UDP)
            return port_at(context, offset);
    }
    return NO_PORT;
}

SECTION("xdp")
int mbms_steer(struct xdp_md *context)
{
    void *end = (void *)(long)context->data_end;
    struct ethhdr *ethernet = (void *)(long)context->data;
    void *ip = ethernet + 1;
    if (ip > end)
        return XDP_PASS;

    // A frame with a VLAN tag belongs to the VLAN's own interface, so it is passed.
    struct block block = {};
    __u16 port = NO_PORT;
    if (ethernet->h_proto == __cpu_to_be16(ETH_P_IP))
        port = port_in_ipv4(context, ip, end, &block);
    else if (ethernet->h_proto == __cpu_to_be16(ETH_P_IPV6))
        port = port_in_ipv6(context, ip, end, &block);
    if (port == NO_PORT)
        return XDP_PASS;

    block.number = port / PORTS_PER_BLOCK;
    __u64 *opened = map_lookup(&ports, &block);
    if (!opened || !(*opened >> port % PORTS_PER_BLOCK & 1))
        return XDP_PASS;
    return redirect_map(&sockets, context->rx_queue_index, XDP_PASS);
}

char licence[] SECTION("license") = "MIT OR Apache-2.0";
