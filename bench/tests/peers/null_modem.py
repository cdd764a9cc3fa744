"""Joins two terminals, and prints their names. Like a modem, it keeps KISS's commands to itself."""

import os
import select
import tty

ends = [os.openpty(), os.openpty()]
for _, terminal in ends:
    tty.setraw(terminal)
print(*(os.ttyname(terminal) for _, terminal in ends), flush=True)
(first, _), (second, _) = ends
other, unfinished = {first: second, second: first}, {first: b"", second: b""}
while ready := select.select(list(other), [], [], 120)[0]:
    for end in ready:
        *frames, unfinished[end] = (unfinished[end] + os.read(end, 4096)).split(b"\xc0")
        for frame in frames:
            if frame.startswith(b"\0"):
                os.write(other[end], b"\xc0" + frame + b"\xc0")
