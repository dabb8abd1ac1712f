// Gives the gateway the UDP for its opened addresses and ports that reaches the kernel's own stack.
// One socket for each family takes it all, so a port needs no socket of its own.

#include <linux/in.h>

#include "ports.h"

#define AF_INET 2

// The socket for IPv4, then that for IPv6.
struct {
    int (*type)[BPF_MAP_TYPE_SOCKMAP];
    int (*max_entries)[2];
    __u32 *key;
    __u32 *value;
} receivers SECTION(".maps");

static long (*const assign_socket)(struct bpf_sk_lookup *context, void *socket,
                                   __u64 flags) = (void *)BPF_FUNC_sk_assign;
static long (*const release_socket)(void *socket) = (void *)BPF_FUNC_sk_release;

INLINE int is_ours(volatile struct bpf_sk_lookup *context)
{
    if (context->family == AF_INET)
        return is_open_ipv4(context->local_ip4, context->local_port);
    return is_open_ipv6(context->local_ip6[0], context->local_ip6[1], context->local_ip6[2],
                        context->local_ip6[3], context->local_port);
}

SECTION("sk_lookup")
int mbms_fallback(struct bpf_sk_lookup *context)
{
    if (context->protocol != IPPROTO_UDP || !is_ours(context))
        return SK_PASS;
    void *socket = entry(&receivers, context->family != AF_INET);
    if (socket) {
        assign_socket(context, socket, 0);
        release_socket(socket);
    }
    return SK_PASS;
}

char licence[] SECTION("license") = "MIT OR Apache-2.0";
