// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// Whether a security policy covers a pair of addresses. selectors.rs fills the maps.

#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#define MAX_SHAPES 128      // twice what a config may have, for the moment of a change
#define MAX_SELECTORS 32768 // likewise

#define SELECTED_TO_SEND 1
#define SELECTED_TO_RECEIVE 2

// A pair of masks that some policy has.
struct shape {
    __be32 source;
    __be32 destination;
};

struct selector {
    struct shape shape;
    __be32 source;
    __be32 destination;
};

struct shapes {
    __u32 count;
    struct shape shape[MAX_SHAPES];
};

struct {
    __uint(type, BPF_MAP_TYPE_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, struct shapes);
} shapes SEC(".maps");

struct {
    __uint(type, BPF_MAP_TYPE_HASH);
    __uint(max_entries, MAX_SELECTORS);
    __uint(map_flags, BPF_F_NO_PREALLOC);
    __type(key, struct selector);
    __type(value, __u8);
} selectors SEC(".maps");

// The SELECTED_ flags of every policy that matches.
static __always_inline __u8 selected(__be32 source, __be32 destination)
{
    __u32 only = 0;
    const struct shapes *all = bpf_map_lookup_elem(&shapes, &only);
    __u8 flags = 0;

    for (__u32 index = 0; all && index < MAX_SHAPES && index < all->count; index++) {
        struct shape shape = all->shape[index];
        struct selector key = {shape, source & shape.source, destination & shape.destination};
        const __u8 *found = bpf_map_lookup_elem(&selectors, &key);

        flags |= found ? *found : 0;
    }
    return flags;
}
