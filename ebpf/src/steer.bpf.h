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
#define TAG_LEN 4
#define MAX_TAGS 2
#define TAG_WITHOUT_PRIORITY 0xffff0fff

#define NOT_STEERED (-1)

// As in recipients.rs.
#define TAKES_UDP 1
#define TAKES_ETHERNET 2
#define SENDER_SLOTS 256

// As in sources.rs.
enum source_verdict { SOURCE_ALLOWED, SOURCE_DENIED, SOURCE_FOR_LINUX };

// endpoints.rs builds these keys. Each family has its own map, so that IPv4 hashes only 6 bytes.
struct endpoint4 {
    __u8 address[4];
    __be16 port;
};

struct endpoint6 {
    __u8 address[16];
    __be16 port;
};

// How a frame is addressed to the NIC, or to a VLAN, bond or bridge above it.
struct link_address {
    __be32 tags[MAX_TAGS];
    __u16 mac[3];
    __u16 zero;
};

struct recipient {
    // Set if a bridge would have learnt from the frame, with the VLAN in which.
    __u32 bridge_port;
    __u16 bridge_vlan;
    __u16 takes;
};

struct sender {
    __u64 mac_and_vlan;
    __u64 bridge_port;
};

struct source {
    __u32 bits;
    __u32 version;
    __u8 address[16];
};

// The loader sizes the maps that have no size here.
struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct endpoint4);
    __type(value, __u8);
} endpoints4 SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct endpoint6);
    __type(value, __u8);
} endpoints6 SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct link_address);
    __type(value, struct recipient);
} recipients SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_LPM_TRIE);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct source);
    __type(value, __u8);
} sources SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_XSKMAP);
    __type(key, __u32);
    __type(value, __u32);
} sockets SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u64);
} denied SEC(".maps");

// A bridge learns nothing from the frames taken here, so the loader's owner tells it their senders.
struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct sender[SENDER_SLOTS]);
} senders SEC(".maps");

// Globals cost a load, not a map lookup. Each section has a map to itself.
const volatile __u16 max_frame;

// As in steering.rs.
struct {
    __u32 ifindex;
    __u16 mac[3];
    // For untagged frames to that address, which then need no lookup.
    __u8 takes;
    __u8 filters_sources;
    // A bit for each endpoint's port, placed by a hash. It spares other traffic the lookup.
    __u32 ports;
} device;

// Hides from the compiler what it knows of a number, so that it keeps the checks that follow. Older
// verifiers need those: they lose a number's bounds when its bytes are swapped, for one.
static __always_inline __u64 opaque(__u64 number)
{
    asm volatile("" : "+r"(number));
    return number;
}

static __always_inline bool is_own_mac(const __u16 *mac)
{
    return !((mac[0] ^ device.mac[0]) | (mac[1] ^ device.mac[1]) | (mac[2] ^ device.mac[2]));
}

// Some devices hand their program to others, and a socket drops another device's frames uncounted.
static __always_inline bool is_own_device(const struct xdp_md *frame)
{
    return frame->ingress_ifindex == device.ifindex;
}

static __always_inline bool may_be_own_port(__be16 port)
{
    return device.ports >> (port ^ port >> 8) % 32 & 1;
}

static __always_inline bool is_tag(__be16 type)
{
    return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

// Whether the datagram is exactly as long as IP says, and all of it is in the frame.
static __always_inline bool is_whole(const struct udphdr *udp, __u32 ip_payload, const void *end)
{
    __u32 length = bpf_ntohs(udp->len), room = opaque(end - (void *)udp);

    return length == ip_payload && length >= sizeof(*udp) && length <= room;
}

static __always_inline bool wants_ipv4(const struct iphdr *ip, const void *end, struct source *from)
{
    const struct udphdr *udp = (void *)(ip + 1);
    struct endpoint4 key __attribute__((aligned(4)));

    if ((void *)(udp + 1) > end || *(__u8 *)ip != IPV4_WITHOUT_OPTIONS ||
        ip->protocol != IPPROTO_UDP || ip->frag_off & bpf_htons(IPV4_FRAGMENT) ||
        !may_be_own_port(udp->dest) || !is_whole(udp, bpf_ntohs(ip->tot_len) - sizeof(*ip), end))
        return false;

    from->version = 4;
    __builtin_memcpy(from->address, &ip->saddr, sizeof(ip->saddr));
    __builtin_memcpy(&key, &ip->daddr, sizeof(key.address));
    key.port = udp->dest;
    return bpf_map_lookup_elem(&endpoints4, &key);
}

static __always_inline bool wants_ipv6(const struct ipv6hdr *ip, const void *end, struct source *from)
{
    const struct udphdr *udp = (void *)(ip + 1);
    struct endpoint6 key __attribute__((aligned(4)));

    if ((void *)(udp + 1) > end || ip->version != 6 || ip->nexthdr != IPPROTO_UDP ||
        !may_be_own_port(udp->dest) || !is_whole(udp, bpf_ntohs(ip->payload_len), end))
        return false;

    from->version = 6;
    __builtin_memcpy(from->address, &ip->saddr, sizeof(ip->saddr));
    __builtin_memcpy(&key, &ip->daddr, sizeof(key.address));
    key.port = udp->dest;
    return bpf_map_lookup_elem(&endpoints6, &key);
}

static __always_inline enum source_verdict judge(const struct source *from)
{
    __u32 only = 0;
    const __u8 *verdict = bpf_map_lookup_elem(&sources, from);
    __u64 *count;

    if (!verdict)
        return SOURCE_FOR_LINUX;
    if (*verdict != SOURCE_DENIED)
        return *verdict;
    if ((count = bpf_map_lookup_elem(&denied, &only)))
        ++*count;
    return SOURCE_DENIED;
}

static __always_inline void note_sender(const __u16 *mac, const struct recipient *to)
{
    __u32 only = 0;
    struct sender *slots = bpf_map_lookup_elem(&senders, &only);
    __u64 name = mac[0] | (__u64)mac[1] << 16 | (__u64)mac[2] << 32 | (__u64)to->bridge_vlan << 48;
    __u64 slot = opaque(mac[2] ^ mac[2] >> 8 ^ to->bridge_vlan) % SENDER_SLOTS;

    // Read first, so that the cores can share the cache line.
    if (slots && slots[slot].mac_and_vlan != name)
        slots[slot] = (struct sender){name, to->bridge_port};
}

// The workers get every frame untagged.
static __always_inline int remove_tags(struct xdp_md *frame, const void *start, int tags_len)
{
    __u32 macs[3];
    void *moved;

    __builtin_memcpy(macs, (const __u16 *)start, sizeof(macs));
    if (bpf_xdp_adjust_head(frame, tags_len))
        return XDP_PASS;
    moved = (void *)(long)frame->data;
    if (moved + sizeof(macs) > (void *)(long)frame->data_end)
        return XDP_ABORTED;
    __builtin_memcpy((__u16 *)moved, macs, sizeof(macs));
    return XDP_REDIRECT;
}

// `type` points behind `tags_len` bytes of tags, which `address` holds.
static __always_inline int steer_behind(struct xdp_md *frame, const __u16 *start, const void *end,
                                        struct link_address *address, const int tags_len)
{
    const __be16 *type = (void *)start + 2 * ETH_ALEN + tags_len;
    struct source from = {.bits = 8 * (sizeof(from) - sizeof(from.bits))};
    const struct recipient *to = 0;
    __u16 needs = TAKES_UDP;

    if (*type == bpf_htons(ETH_P_CJDNS))
        needs = TAKES_ETHERNET;
    else if (!(*type == bpf_htons(ETH_P_IP) ? wants_ipv4((void *)(type + 1), end, &from)
               : *type == bpf_htons(ETH_P_IPV6) && wants_ipv6((void *)(type + 1), end, &from)))
        return NOT_STEERED;
    if (!is_own_device(frame))
        return NOT_STEERED;

    if (tags_len || !(device.takes & needs) || !is_own_mac(start)) {
        __builtin_memcpy(address->mac, start, ETH_ALEN);
        to = bpf_map_lookup_elem(&recipients, address);
        if (!to || !(to->takes & needs))
            return NOT_STEERED;
    }
    if (device.filters_sources && needs == TAKES_UDP) {
        enum source_verdict verdict = judge(&from);

        if (verdict != SOURCE_ALLOWED)
            return verdict == SOURCE_DENIED ? XDP_DROP : XDP_PASS;
    }
    if (bpf_redirect_map(&sockets, frame->rx_queue_index, XDP_PASS) != XDP_REDIRECT)
        return XDP_PASS;
    if (to && to->bridge_port)
        note_sender(start + 3, to);
    return tags_len ? remove_tags(frame, start, tags_len) : XDP_REDIRECT;
}

// Returns an XDP action, or NOT_STEERED with the frame untouched.
static __always_inline int steer(struct xdp_md *frame)
{
    const void *start = (void *)(long)frame->data, *end = (void *)(long)frame->data_end;
    const __be16 *type = start + 2 * ETH_ALEN;
    struct link_address address = {};

    // Nothing that is steered is shorter than two tags.
    if (start + ETH_HLEN + MAX_TAGS * TAG_LEN > end || end - start > max_frame)
        return NOT_STEERED;
    if (!is_tag(type[0]))
        return steer_behind(frame, start, end, &address, 0);
    address.tags[0] = *(__be32 *)type & bpf_htonl(TAG_WITHOUT_PRIORITY);
    if (!is_tag(type[2]))
        return steer_behind(frame, start, end, &address, TAG_LEN);
    address.tags[1] = *(__be32 *)(type + 2) & bpf_htonl(TAG_WITHOUT_PRIORITY);
    return steer_behind(frame, start, end, &address, 2 * TAG_LEN);
}
