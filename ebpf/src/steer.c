// Sends plain UDP for the gateway's opened addresses and ports to the AF_XDP socket of the queue it
// came in on, and passes everything else to the kernel. What the kernel then finds to be the
// gateway's after all, such as a datagram that came in fragments, `fallback.c` delivers.
//
// The program decides only whose a packet is. The gateway checks lengths and checksums, so that a
// bad packet for one of its ports is counted under a reason.

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include "ports.h"
#include "xdp.h"

// The offset, and the flag that more fragments follow.
#define IPV4_FRAGMENT 0x3fff
// What an AF_XDP frame holds in copy mode. The kernel would drop a longer one uncounted.
#define LONGEST_FRAME 1792

// The packets for the gateway that came in on a queue without a socket.
struct {
    int (*type)[BPF_MAP_TYPE_ARRAY];
    int (*max_entries)[1];
    __u32 *key;
    __u64 *value;
} without_socket SECTION(".maps");

INLINE int takes_ipv4(struct iphdr *ip, void *end)
{
    struct udphdr *udp = (void *)(ip + 1);
    if ((void *)(udp + 1) > end || ip->protocol != IPPROTO_UDP || ip->ihl != 5)
        return 0;
    if (ip->frag_off & __cpu_to_be16(IPV4_FRAGMENT))
        return 0;
    return is_open_ipv4(ip->daddr, __be16_to_cpu(udp->dest));
}

INLINE int takes_ipv6(struct ipv6hdr *ip, void *end)
{
    struct udphdr *udp = (void *)(ip + 1);
    if ((void *)(udp + 1) > end || ip->nexthdr != IPPROTO_UDP)
        return 0;
    __be32 *to = ip->daddr.in6_u.u6_addr32;
    return is_open_ipv6(to[0], to[1], to[2], to[3], __be16_to_cpu(udp->dest));
}

SECTION("xdp")
int mbms_steer(struct xdp_md *context)
{
    void *end = (void *)(long)context->data_end;
    struct ethhdr *ethernet = (void *)(long)context->data;
    void *ip = ethernet + 1;
    if (ip > end || (void *)ethernet + LONGEST_FRAME < end)
        return XDP_PASS;

    // A frame with a VLAN tag belongs to the VLAN's own interface, so it is passed.
    int takes = 0;
    if (ethernet->h_proto == __cpu_to_be16(ETH_P_IP))
        takes = takes_ipv4(ip, end);
    else if (ethernet->h_proto == __cpu_to_be16(ETH_P_IPV6))
        takes = takes_ipv6(ip, end);
    if (!takes)
        return XDP_PASS;

    if (redirect_map(&sockets, context->rx_queue_index, XDP_PASS) == XDP_REDIRECT)
        return XDP_REDIRECT;
    __u64 *count = entry(&without_socket, 0);
    if (count)
        __sync_fetch_and_add(count, 1);
    return XDP_PASS;
}

char licence[] SECTION("license") = "MIT OR Apache-2.0";
