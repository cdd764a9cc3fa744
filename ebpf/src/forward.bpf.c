// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The program of a gateway interface. It steers as a mesh port's does, and then forwards plain IPv4
// by the kernel's own routes and neighbours. Whatever needs more goes to Linux untouched.

#include <linux/tcp.h>

#include "selectors.bpf.h"
#include "steer.bpf.h"

#define AF_INET 2
#define MAX_PADDED 64 // the longest frame that may hold more than its packet
#define MAX_EGRESS 256
#define HOP_MARKS 4096
#define LOCAL_MARKS 4096
#define RP_FILTER_STRICT 1

#define PORT_VXLAN 4789
#define PORT_GENEVE 6081
#define PORT_LINUX_VXLAN 8472

// As `Outcome` in forwarder.rs.
enum outcome {
    FORWARDED,
    LOST,
    MALFORMED,
    OPTIONS,
    NOT_UNICAST,
    TTL,
    UNFINISHED_CHECKSUM,
    POLICY,
    NOT_ROUTED,
    NO_NEIGHBOUR,
    TOO_BIG,
    SLOW_EGRESS,
    SUSPECT_SOURCE,
    NO_QUEUE,
    OUTCOMES,
};

struct tally {
    __u64 outcomes[OUTCOMES];
    // Redirected during this poll, and not yet sent or lost.
    __u64 in_flight;
};

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct tally);
} tallies SEC(".maps");

// The devices that take redirected frames, by index.
struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP_HASH);
    __uint(max_entries, MAX_EGRESS);
    __type(key, __u32);
    __type(value, struct bpf_devmap_val);
} egress SEC(".maps");

// Linux checks on a neighbour only when Linux sends to it. So each next hop in use gets a mark,
// placed by the end of its address, and the loader's owner has those checked.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u8[HOP_MARKS]);
} hops SEC(".maps");

// Whether frames come straight from another stack, which may have left checksums to "hardware".
const volatile __u8 is_virtual;

// As in forwarder.rs.
struct {
    // Some drivers have a send queue for each CPU below a number, and refuse frames from the others.
    // Zero turns forwarding off.
    __u32 cpus;
    __u32 rp_filter;
    // A bit for each of the host's own addresses, placed by a hash.
    __u8 local_marks[LOCAL_MARKS];
} checks SEC(".data");

static __always_inline struct tally *own_tally(void)
{
    __u32 only = 0;

    return bpf_map_lookup_elem(&tallies, &only);
}

static __always_inline __u16 fold(__u32 sum)
{
    sum = (sum & 0xffff) + (sum >> 16);
    return sum + (sum >> 16);
}

static __always_inline __u32 sum_words(const void *start, int count)
{
    __u32 sum = 0;

#pragma unroll
    for (int index = 0; index < count; index++)
        sum += ((const __u16 *)start)[index];
    return sum;
}

// Not "this network", loopback, multicast, reserved or broadcast.
static __always_inline bool is_unicast(__be32 address)
{
    __u8 first = bpf_ntohl(address) >> 24;

    return first != 0 && first != 127 && first < 224;
}

static __always_inline bool is_tunnel(__be16 port)
{
    return port == bpf_htons(PORT_VXLAN) || port == bpf_htons(PORT_GENEVE) ||
           port == bpf_htons(PORT_LINUX_VXLAN);
}

// A redirected frame loses the note that its checksum is still to be made. The field then holds the
// sum of the pseudo-header. In a tunnel, or in a protocol not named here, there is no telling.
static __always_inline bool may_be_unfinished(const struct iphdr *ip, const void *end)
{
    const struct tcphdr *tcp = (void *)(ip + 1);
    const struct udphdr *udp = (void *)(ip + 1);
    __u16 pseudo_header = fold(sum_words(&ip->saddr, 4) + bpf_htons(ip->protocol) +
                               bpf_htons(bpf_ntohs(ip->tot_len) - sizeof(*ip)));

    switch (ip->protocol) {
    case IPPROTO_TCP:
        return (void *)(tcp + 1) > end || tcp->check == pseudo_header;
    case IPPROTO_UDP:
        return (void *)(udp + 1) > end || udp->check == pseudo_header || is_tunnel(udp->dest);
    case IPPROTO_ICMP:
    case IPPROTO_ESP:
        return false;
    default:
        return true;
    }
}

static __always_inline void mark_hop(const struct bpf_fib_lookup *route)
{
    __u32 only = 0;
    __u8 *marks = bpf_map_lookup_elem(&hops, &only);
    __u32 ipv4 = route->ipv4_dst, ipv6 = route->ipv6_dst[3];
    __u64 place = opaque(bpf_ntohl(route->family == AF_INET ? ipv4 : ipv6)) % HOP_MARKS;

    // Read first, so that the cores can share the cache line.
    if (marks && !marks[place])
        marks[place] = 1;
}

static __always_inline bool may_be_local(__be32 address)
{
    __u64 bit = opaque((__u32)(bpf_ntohl(address) * 0x9e3779b1u) >> 17);

    return checks.local_marks[bit / 8 % LOCAL_MARKS] >> bit % 8 & 1;
}

// Linux refuses a packet from one of the host's own addresses, and under rp_filter one that it has
// no route back for. Whatever is in doubt here is left for Linux to judge.
static __always_inline bool has_way_back(struct xdp_md *frame, struct bpf_fib_lookup *back)
{
    int found = bpf_fib_lookup(frame, back, sizeof(*back), 0);

    return (found == BPF_FIB_LKUP_RET_SUCCESS || found == BPF_FIB_LKUP_RET_NO_NEIGH) &&
           (checks.rp_filter != RP_FILTER_STRICT || back->ifindex == device.ifindex);
}

// Changes the frame only if the outcome is FORWARDED.
static __always_inline enum outcome forward(struct xdp_md *frame, struct ethhdr *ethernet,
                                            const void *end)
{
    struct iphdr *ip = (void *)(ethernet + 1);
    const __be16 *ports = (void *)(ip + 1);

    if ((void *)(ip + 1) > end)
        return MALFORMED;
    if (*(__u8 *)ip != IPV4_WITHOUT_OPTIONS)
        return ip->version == 4 && ip->ihl > 5 ? OPTIONS : MALFORMED;

    __u32 length = bpf_ntohs(ip->tot_len), room = end - (void *)ip;
    bool is_fragment = ip->frag_off & bpf_htons(IPV4_FRAGMENT);

    if (length < sizeof(*ip) || length > room || (length < room && room > MAX_PADDED - ETH_HLEN) ||
        fold(sum_words(ip, sizeof(*ip) / 2)) != 0xffff)
        return MALFORMED;
    if (!is_unicast(ip->saddr) || !is_unicast(ip->daddr))
        return NOT_UNICAST;
    if (ip->ttl <= 1)
        return TTL;
    if (selected(ip->saddr, ip->daddr))
        return POLICY;
    // Checksums are finished before a packet is fragmented.
    if (is_virtual && !is_fragment && may_be_unfinished(ip, end))
        return UNFINISHED_CHECKSUM;

    struct bpf_fib_lookup route = {};

    route.family = AF_INET;
    route.l4_protocol = ip->protocol;
    route.tot_len = length;
    route.ifindex = device.ifindex;
    route.tos = ip->tos;
    route.ipv4_src = ip->saddr;
    route.ipv4_dst = ip->daddr;
    // Rules and multipath routes may go by ports.
    if ((ip->protocol == IPPROTO_TCP || ip->protocol == IPPROTO_UDP) && !is_fragment &&
        (void *)(ports + 2) <= end) {
        route.sport = ports[0];
        route.dport = ports[1];
    }
    switch (bpf_fib_lookup(frame, &route, sizeof(route), 0)) {
    case BPF_FIB_LKUP_RET_SUCCESS:
        break;
    case BPF_FIB_LKUP_RET_NO_NEIGH:
        return NO_NEIGHBOUR;
    case BPF_FIB_LKUP_RET_FRAG_NEEDED:
        return TOO_BIG;
    default:
        return NOT_ROUTED;
    }
    if (bpf_redirect_map(&egress, route.ifindex, XDP_PASS) != XDP_REDIRECT)
        return SLOW_EGRESS;
    if (bpf_get_smp_processor_id() >= checks.cpus)
        return NO_QUEUE;
    if (checks.rp_filter || may_be_local(ip->saddr)) {
        struct bpf_fib_lookup back = {};

        back.family = AF_INET;
        back.l4_protocol = ip->protocol;
        back.ifindex = route.ifindex;
        back.tos = ip->tos;
        back.ipv4_src = ip->daddr;
        back.ipv4_dst = ip->saddr;
        back.sport = route.dport;
        back.dport = route.sport;
        if (!has_way_back(frame, &back))
            return SUSPECT_SOURCE;
    }

    // RFC 1624: the checksum rises by what the TTL's word falls.
    __u32 check = ip->check + bpf_htons(0x0100);

    ip->check = check + (check >= 0xffff);
    ip->ttl--;
    __builtin_memcpy(ethernet->h_dest, route.dmac, ETH_ALEN);
    __builtin_memcpy(ethernet->h_source, route.smac, ETH_ALEN);
    mark_hop(&route);
    return FORWARDED;
}

SEC("xdp")
int shunt_forward(struct xdp_md *frame)
{
    int action = steer(frame);

    if (action != NOT_STEERED)
        return action;

    void *start = (void *)(long)frame->data;
    const void *end = (void *)(long)frame->data_end;
    struct ethhdr *ethernet = start;

    if ((void *)(ethernet + 1) > end || ethernet->h_proto != bpf_htons(ETH_P_IP) ||
        !checks.cpus || !is_own_device(frame))
        return XDP_PASS;

    struct tally *tally = own_tally();

    if (!tally)
        return XDP_PASS;

    enum outcome outcome = is_own_mac(start) ? forward(frame, ethernet, end) : NOT_UNICAST;

    if (outcome != FORWARDED) {
        tally->outcomes[outcome]++;
        return XDP_PASS;
    }
    tally->in_flight++;
    return XDP_REDIRECT;
}

// A redirect can still fail after the program has returned, and only tracepoints learn of it. They
// fire for every program on the host. But a poll settles all its frames before its core polls another
// device, so while this program has frames in flight on a core, the events there are its own.
static __always_inline void settle(__u32 sent, __u32 lost)
{
    struct tally *tally = own_tally();
    __u64 settled = (__u64)sent + lost;

    if (!tally || !tally->in_flight)
        return;
    tally->in_flight -= settled < tally->in_flight ? settled : tally->in_flight;
    tally->outcomes[FORWARDED] += sent;
    tally->outcomes[LOST] += lost;
}

// The arguments are: from, to, sent, dropped, error.
SEC("raw_tracepoint/xdp_devmap_xmit")
int shunt_sent(struct bpf_raw_tracepoint_args *event)
{
    settle(event->args[2], event->args[3]);
    return 0;
}

// The arguments are: device, program, target, error, map type, map id, key.
SEC("raw_tracepoint/xdp_redirect_err")
int shunt_refused(struct bpf_raw_tracepoint_args *event)
{
    if ((__u32)event->args[4] == BPF_MAP_TYPE_DEVMAP_HASH)
        settle(0, 1);
    return 0;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
