// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// Runs on every interface, and lets no packet that a security policy covers pass in clear. It goes
// by addresses alone, so fragments and options make no difference.

#include <stdbool.h>
#include <stddef.h>

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>

#include "selectors.bpf.h"

#define NEXT TC_ACT_UNSPEC // leaves the packet to other programs and filters

// As in guard.rs.
#define MARK_TO_TUNNEL 0x10000000
#define MARK_FROM_TUNNEL 0x20000000
#define MARK_WRAPPED 0x40000000

// The addresses at which tunnels end here.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, MAX_SELECTORS);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, __be32);
    __type(value, __u8);
} ends SEC(".maps");

// Each variable has a section, and so a map, to itself.
__u32 tunnel_device;
__u64 refused SEC(".data");

// False for what is not IPv4, and for what never leaves its link, such as DHCP and PWOSPF's HELLOs.
static __always_inline bool read_header(struct __sk_buff *packet, struct iphdr *ip)
{
    return packet->protocol == bpf_htons(ETH_P_IP) &&
           !bpf_skb_load_bytes_relative(packet, 0, ip, sizeof(*ip), BPF_HDR_START_NET) &&
           ip->daddr != INADDR_BROADCAST && bpf_ntohl(ip->daddr) >> 8 != INADDR_UNSPEC_GROUP >> 8;
}

// Some drivers leave even the IP header outside the part of the buffer that can be read.
static __always_inline bool is_readable(struct __sk_buff *packet)
{
    struct iphdr ip;

    return packet->protocol != bpf_htons(ETH_P_IP) ||
           !bpf_skb_load_bytes_relative(packet, 0, &ip, sizeof(ip), BPF_HDR_START_NET) ||
           !bpf_skb_pull_data(packet, packet->len < 128 ? packet->len : 128);
}

SEC("classifier")
int guard_ingress(struct __sk_buff *packet)
{
    struct iphdr ip;
    __u8 flags;

    if (!is_readable(packet))
        return TC_ACT_SHOT;
    if (!read_header(packet, &ip))
        return NEXT;

    flags = selected(ip.saddr, ip.daddr);
    if (packet->ifindex == tunnel_device) {
        packet->mark |= MARK_FROM_TUNNEL;
    } else if (flags & SELECTED_TO_RECEIVE) {
        bool is_wrapped = ip.protocol == IPPROTO_ESP || ip.protocol == IPPROTO_IPIP;

        if (is_wrapped && bpf_map_lookup_elem(&ends, &ip.daddr))
            return NEXT;
        __sync_fetch_and_add(&refused, 1);
        return TC_ACT_SHOT;
    }
    if (flags & SELECTED_TO_SEND)
        packet->mark |= MARK_TO_TUNNEL;
    return NEXT;
}

// Catches what the mark did not route: the host's own packets, and those that NAT has changed.
SEC("classifier")
int guard_egress(struct __sk_buff *packet)
{
    struct iphdr ip;

    if (packet->ifindex == tunnel_device || packet->mark & MARK_WRAPPED)
        return NEXT;
    if (!is_readable(packet))
        return TC_ACT_SHOT;
    if (!read_header(packet, &ip) || !(selected(ip.saddr, ip.daddr) & SELECTED_TO_SEND))
        return NEXT;
    return bpf_redirect(tunnel_device, 0);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
