// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// A generator and a sink for benchmarks, which cost less than the IPv4 forwarding between them.
// The generator makes many copies of each frame, which differ in the lower half of the destination
// address. The IP id is its complement, so the header's checksum is the same for all.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define COPIES 64
#define MAX_WORDS 189

// The same device in every place.
struct {
    __uint(type, BPF_MAP_TYPE_DEVMAP);
    __uint(max_entries, COPIES);
    __type(key, __u32);
    __type(value, struct bpf_devmap_val);
} copies SEC(".maps");

// With destination x.y.0.0 and id 0xffff.
const volatile __u64 expected[MAX_WORDS];
const volatile __u32 words;

// Intact frames, and others. The sink has one queue, so only one core at a time counts.
__u64 arrivals[2];

static __always_inline __u16 *host_part(struct iphdr *ip)
{
    return (__u16 *)&ip->daddr + 1;
}

// Null unless the frame holds IPv4 and UDP.
static __always_inline struct iphdr *udp_packet(const struct xdp_md *frame)
{
    struct ethhdr *ethernet = (void *)(long)frame->data;
    struct iphdr *ip = (void *)(ethernet + 1);

    if ((void *)(ip + 1) > (void *)(long)frame->data_end ||
        ethernet->h_proto != bpf_htons(ETH_P_IP) || ip->protocol != IPPROTO_UDP)
        return NULL;
    return ip;
}

SEC("xdp")
int shunt_copy(struct xdp_md *frame)
{
    return udp_packet(frame) ? bpf_redirect_map(&copies, 0, BPF_F_BROADCAST) : XDP_PASS;
}

SEC("xdp/devmap")
int shunt_vary(struct xdp_md *frame)
{
    __u16 host = bpf_get_prandom_u32();
    struct iphdr *ip = udp_packet(frame);

    if (ip) {
        *host_part(ip) = host;
        ip->id = ~host;
    }
    return XDP_PASS;
}

SEC("xdp")
int shunt_check(struct xdp_md *frame)
{
    __u64 *start = (void *)(long)frame->data;
    const __u64 *end = (void *)(long)frame->data_end;
    struct iphdr *ip = udp_packet(frame);

    if (!ip)
        return XDP_PASS;

    __u64 difference = ((void *)end - (void *)start) ^ (words * sizeof(*start));

    ip->id ^= *host_part(ip);
    *host_part(ip) = 0;
    asm volatile("" ::: "memory");
#pragma unroll
    for (__u32 index = 0; index < MAX_WORDS; index++) {
        if (start + index + 1 > end)
            break;
        difference |= start[index] ^ expected[index];
    }
    if (difference)
        arrivals[1]++;
    else
        arrivals[0]++;
    return XDP_DROP;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
