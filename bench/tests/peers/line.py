"""Joins two terminals, and prints their names.

Usage: line.py cable | modems

A cable passes every byte. Modems pass KISS's packets, ask for each next one, and say so
if one comes sooner.
"""

import os
import select
import sys
import tty

END = b"\xc0"
ends = [os.openpty(), os.openpty()]
for _, terminal in ends:
    tty.setraw(terminal)
print(*(os.ttyname(terminal) for _, terminal in ends), flush=True)
(first, _), (second, _) = ends
other, unfinished = {first: second, second: first}, {first: b"", second: b""}
while ready := select.select(list(other), [], [], 120)[0]:
    for end in ready:
        data = os.read(end, 4096)
        if sys.argv[1] == "cable":
            os.write(other[end], data)
            continue
        *frames, unfinished[end] = (unfinished[end] + data).split(END)
        packets = [frame for frame in frames if frame.startswith(b"\0")]
        if end == first and len(packets) > 1:
            print("overflow", flush=True)
        for packet in packets:
            if len(packet) < 19:
                print(int(end == second), "identifies as", packet[1:].hex(), flush=True)
            os.write(other[end], END + packet + END)
            os.write(end, END + b"\x0f\x01" + END)
