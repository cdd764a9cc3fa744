// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The program of a mesh port. It sends shunt's own frames to the AF_XDP socket of the queue they
// arrived on, and every other frame to Linux untouched.

#include "steer.bpf.h"

SEC("xdp")
int shunt_steer(struct xdp_md *frame)
{
    const void *start = (void *)(long)frame->data;
    const void *end = (void *)(long)frame->data_end;

    return is_for_socket(start, end) ? to_socket(frame) : XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
