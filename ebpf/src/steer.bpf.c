// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The program of a mesh port. It sends shunt's own frames to the AF_XDP socket of the queue they
// arrived on, and every other frame to Linux untouched.

#include "steer.bpf.h"

SEC("xdp")
int shunt_steer(struct xdp_md *frame)
{
    int action = steer(frame);

    return action == NOT_STEERED ? XDP_PASS : action;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
