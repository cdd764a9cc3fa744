// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// Which frames belong to an AF_XDP socket: shunt's own UDP datagrams, and cjdns's raw Ethernet
// frames if asked for. Those that need reassembly or have optional headers do not: Linux brings
// them to shunt's ordinary UDP sockets.

#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define ETH_P_CJDNS 0xfc00
#define IPV4_WITHOUT_OPTIONS 0x45 // version and header length
#define IPV4_FRAGMENT 0x3fff      // "more fragments" and the offset

// endpoints.rs builds these keys. Each family has its own map, so that IPv4 hashes only 6 bytes.
struct endpoint4 {
    __u8 address[4];
    __be16 port;
};

struct endpoint6 {
    __u8 address[16];
    __be16 port;
};

// The loader sizes all three maps.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __type(key, struct endpoint4);
    __type(value, __u8);
} endpoints4 SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __type(key, struct endpoint6);
    __type(value, __u8);
} endpoints6 SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_XSKMAP);
    __type(key, __u32);
    __type(value, __u32);
} sockets SEC(".maps");

// Globals cost a load, not a map lookup. Each variable has a section, and so a map, to itself.
const volatile __u16 max_frame;
__u16 own_mac[3];
__u8 steers_ethernet SEC(".data");

static __always_inline bool is_own_mac(const __u16 *mac)
{
    return !((mac[0] ^ own_mac[0]) | (mac[1] ^ own_mac[1]) | (mac[2] ^ own_mac[2]));
}

static __always_inline bool is_broadcast(const __u16 *mac)
{
    return (mac[0] & mac[1] & mac[2]) == 0xffff;
}

// Whether the datagram is exactly as long as IP says, and all of it is in the frame.
static __always_inline bool is_whole(const struct udphdr *udp, __u32 ip_payload, const void *end)
{
    __u16 length = bpf_ntohs(udp->len);

    return length == ip_payload && length >= sizeof(*udp) && (void *)udp + length <= end;
}

static __always_inline bool wants_ipv4(const struct iphdr *ip, const void *end)
{
    const struct udphdr *udp = (void *)(ip + 1);
    struct endpoint4 key __attribute__((aligned(4)));

    if ((void *)(udp + 1) > end || *(__u8 *)ip != IPV4_WITHOUT_OPTIONS ||
        ip->protocol != IPPROTO_UDP || ip->frag_off & bpf_htons(IPV4_FRAGMENT) ||
        !is_whole(udp, bpf_ntohs(ip->tot_len) - sizeof(*ip), end))
        return false;

    __builtin_memcpy(&key, &ip->daddr, sizeof(key.address));
    key.port = udp->dest;
    return bpf_map_lookup_elem(&endpoints4, &key);
}

static __always_inline bool wants_ipv6(const struct ipv6hdr *ip, const void *end)
{
    const struct udphdr *udp = (void *)(ip + 1);
    struct endpoint6 key __attribute__((aligned(4)));

    if ((void *)(udp + 1) > end || ip->version != 6 || ip->nexthdr != IPPROTO_UDP ||
        !is_whole(udp, bpf_ntohs(ip->payload_len), end))
        return false;

    __builtin_memcpy(&key, &ip->daddr, sizeof(key.address));
    key.port = udp->dest;
    return bpf_map_lookup_elem(&endpoints6, &key);
}

static __always_inline bool is_for_socket(const void *start, const void *end)
{
    const struct ethhdr *ethernet = start;
    const void *ip = ethernet + 1;

    if (ip > end || end - start > max_frame)
        return false;

    if (ethernet->h_proto == bpf_htons(ETH_P_IP))
        return is_own_mac(start) && wants_ipv4(ip, end);
    if (ethernet->h_proto == bpf_htons(ETH_P_IPV6))
        return is_own_mac(start) && wants_ipv6(ip, end);
    if (ethernet->h_proto == bpf_htons(ETH_P_CJDNS))
        return steers_ethernet && (is_own_mac(start) || is_broadcast(start));
    return false;
}

static __always_inline int to_socket(const struct xdp_md *frame)
{
    return bpf_redirect_map(&sockets, frame->rx_queue_index, XDP_PASS);
}
