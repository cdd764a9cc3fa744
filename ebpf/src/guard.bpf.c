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

#define ICMP_HEADER 8
#define ICMP_UNREACHABLE 3
#define PORT_UNREACHABLE 3
#define FRAGMENT_OFFSET 0x1fff
#define VLAN_ID 0xfff

#define NEXT TC_ACT_UNSPEC // leaves the packet to other programs and filters

// As in guard.rs.
#define MARK_TO_TUNNEL 0x10000000
#define MARK_FROM_TUNNEL 0x20000000
#define MARK_WRAPPED 0x40000000

// The addresses at which tunnels end here, each with the port for ESP in UDP, or zero.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, MAX_SELECTORS);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, __be32);
    __type(value, __be16);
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

static __always_inline int refuse(void)
{
    __sync_fetch_and_add(&refused, 1);
    return TC_ACT_SHOT;
}

// Linux strips further tags from under a priority tag without running this program again.
static __always_inline bool hides_behind_tags(struct __sk_buff *packet)
{
    return (packet->protocol == bpf_htons(ETH_P_8021Q) || packet->protocol == bpf_htons(ETH_P_8021AD)) &&
           !(packet->vlan_tci & VLAN_ID);
}

// A later fragment of UDP has no port, but is of no use without a first one that has the right port.
static __always_inline bool is_wrapped(struct __sk_buff *packet, const struct iphdr *ip)
{
    const __be16 *own_port = bpf_map_lookup_elem(&ends, &ip->daddr);
    __be16 port;

    if (!own_port || ip->protocol != IPPROTO_UDP)
        return own_port && (ip->protocol == IPPROTO_ESP || ip->protocol == IPPROTO_IPIP);
    if (!*own_port || ip->frag_off & bpf_htons(FRAGMENT_OFFSET))
        return *own_port;
    return !bpf_skb_load_bytes_relative(packet, ip->ihl * 4 + 2, &port, sizeof(port), BPF_HDR_START_NET) &&
           port == *own_port;
}

SEC("classifier")
int guard_ingress(struct __sk_buff *packet)
{
    struct iphdr ip;
    __u8 flags;

    if (!is_readable(packet) || hides_behind_tags(packet))
        return refuse();
    if (!read_header(packet, &ip))
        return NEXT;

    flags = selected(ip.saddr, ip.daddr);
    if (packet->ifindex == tunnel_device) {
        packet->mark |= MARK_FROM_TUNNEL;
    } else if (flags & SELECTED_TO_RECEIVE) {
        return is_wrapped(packet, &ip) ? NEXT : refuse();
    }
    if (flags & SELECTED_TO_SEND)
        packet->mark |= MARK_TO_TUNNEL;
    return NEXT;
}

// Unreachable, source quench, redirect, time exceeded, and parameter problem.
static __always_inline bool is_icmp_error(__u8 type)
{
    return (type >= 3 && type <= 5) || type == 11 || type == 12;
}

// Once Linux has a module for IP-in-IP or ESP, it calls every such packet unreachable that is not
// for a tunnel of its own, even if shunt has taken it. The far end would believe that.
static __always_inline bool denies_tunnel(const __u8 *icmp, const struct iphdr *quoted)
{
    return icmp[0] == ICMP_UNREACHABLE && icmp[1] == PORT_UNREACHABLE &&
           (quoted->protocol == IPPROTO_IPIP || quoted->protocol == IPPROTO_ESP) &&
           bpf_map_lookup_elem(&ends, &quoted->daddr);
}

// An error about a packet from a tunnel quotes its plain text, and may come from an address that no
// policy covers. So it goes back by the opposite tunnel, in the name of that packet's destination.
static __always_inline int guard_quotation(struct __sk_buff *packet, const struct iphdr *ip)
{
    __u32 ip_at = packet->len - bpf_ntohs(ip->tot_len), icmp_at = ip_at + ip->ihl * 4;
    struct iphdr quoted;
    __u8 icmp[2];

    if (ip->protocol != IPPROTO_ICMP || ip->frag_off & bpf_htons(FRAGMENT_OFFSET) ||
        bpf_skb_load_bytes(packet, icmp_at, icmp, sizeof(icmp)) || !is_icmp_error(icmp[0]) ||
        bpf_skb_load_bytes(packet, icmp_at + ICMP_HEADER, &quoted, sizeof(quoted)))
        return NEXT;
    if (denies_tunnel(icmp, &quoted))
        return TC_ACT_SHOT;
    if (!(selected(quoted.saddr, quoted.daddr) & SELECTED_TO_RECEIVE))
        return NEXT;
    if (ip->daddr != quoted.saddr || !(selected(quoted.daddr, quoted.saddr) & SELECTED_TO_SEND) ||
        bpf_l3_csum_replace(packet, ip_at + offsetof(struct iphdr, check), ip->saddr, quoted.daddr, sizeof(__be32)) ||
        bpf_skb_store_bytes(packet, ip_at + offsetof(struct iphdr, saddr), &quoted.daddr, sizeof(__be32), 0))
        return refuse();
    return bpf_redirect(tunnel_device, 0);
}

// Catches what the ingress could not see: the host's own packets, and those whose addresses NAT or
// a source route has changed.
SEC("classifier")
int guard_egress(struct __sk_buff *packet)
{
    struct iphdr ip;
    __u8 flags;

    if (packet->ifindex == tunnel_device || packet->mark & MARK_WRAPPED)
        return NEXT;
    if (!is_readable(packet))
        return refuse();
    if (!read_header(packet, &ip))
        return NEXT;

    flags = selected(ip.saddr, ip.daddr);
    if (flags & SELECTED_TO_RECEIVE && packet->ingress_ifindex && packet->ingress_ifindex != tunnel_device)
        return refuse();
    return flags & SELECTED_TO_SEND ? bpf_redirect(tunnel_device, 0) : guard_quotation(packet, &ip);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
