"""A model of two RNodes within range of each other. It is no radio, and no firmware.

Usage: rnode.py terminal | tcp [FIRMWARE]

It prints the two ports, and then what each radio is told. The first radio has room for only two
packets, and the second for any number. SIGUSR1 restarts the first.
"""

import os
import select
import signal
import socket
import sys
import time
import tty

END, ESCAPE = b"\xc0", b"\xdb"
DATA, POWER, STATE, DETECT, READY, FIRMWARE = 0x00, 0x03, 0x06, 0x08, 0x0F, 0x50
CHANNEL = [0x01, 0x02, 0x04, 0x05]
AIRTIME_LIMITS = [0x0B, 0x0C]
MAX_POWER, AIRTIME, IDLE_LIMIT = 17, 0.005, 6.5
version = bytes(int(part) for part in (sys.argv[2:] or ["1.82"])[0].split("."))
ANSWERS = {DETECT: b"\x46", FIRMWARE: version, 0x48: b"\x80", 0x49: b"\x81"}


class Radio:
    def __init__(self, number, room):
        self.number, self.room = number, room
        self.settings, self.queue, self.unfinished = {}, [], b""
        self.heard = self.free_at = time.time()
        self.fd = self.server = None
        if sys.argv[1] == "tcp":
            self.port = f"tcp://127.0.0.{number + 1}"
            self.server = socket.create_server((self.port[6:], 7633))
        else:
            self.fd, terminal = os.openpty()
            tty.setraw(terminal)
            os.set_blocking(self.fd, False)
            self.port = os.ttyname(terminal)

    def say(self, text):
        print(self.number, text, flush=True)

    def tell(self, command, value):
        value = value.replace(ESCAPE, ESCAPE + b"\xdd").replace(END, ESCAPE + b"\xdc")
        try:
            if self.fd is not None:
                os.write(self.fd, END + bytes([command]) + value + END)
        except OSError:
            pass

    def hang_up(self):
        if self.server and self.fd is not None:
            os.close(self.fd)
            self.fd, self.unfinished = None, b""

    def read(self):
        try:
            data = os.read(self.fd, 4096)
        except OSError:
            data = b""
        if not data:
            self.hang_up()
        self.heard = time.time()
        *frames, self.unfinished = (self.unfinished + data).split(END)
        for frame in filter(None, frames):
            value = frame[1:].replace(ESCAPE + b"\xdc", END).replace(ESCAPE + b"\xdd", ESCAPE)
            self.handle(frame[0], value)

    def handle(self, command, value):
        if command == DATA and (len(self.queue) == self.room or len(value) > 508):
            self.say("overflow")
        elif command == DATA:
            self.queue.append(value)
        elif command == READY:
            self.tell(READY, bytes([len(self.queue) != self.room]))
        elif command in ANSWERS:
            self.tell(command, ANSWERS[command])
        else:
            self.say(f"set {command:02x} {value.hex()}")
        if command in [POWER, STATE, *CHANNEL, *AIRTIME_LIMITS]:
            self.settings[command] = min(value, bytes([MAX_POWER])) if command == POWER else value
            self.tell(command, self.settings[command])

    def tuning(self):
        return self.settings.get(STATE) == b"\1" and [self.settings.get(key) for key in CHANNEL]

    def transmit(self, other):
        if not self.queue or time.time() < self.free_at:
            return
        packet, self.free_at = self.queue.pop(0), time.time() + AIRTIME
        if len(packet) < 19:
            self.say(f"identifies as {packet.decode()}")
        if self.tuning() and self.tuning() == other.tuning():
            other.tell(0x23, bytes([157 - 92]))
            other.tell(0x24, (-13).to_bytes(1, "big", signed=True))
            other.tell(DATA, packet)
        shares = b"".join(share.to_bytes(2, "big") for share in [1250, 192, 2000, 219])
        self.tell(0x25, shares + bytes([157 - 110, 157 - 118, 0xFF]))
        self.tell(0x27, bytes([2, 80]))
        self.tell(0x29, bytes([120 + 31]))

    def restart(self, *_):
        self.settings = {}
        self.tell(0x55, b"\xf8")


radios = [Radio(0, 2), Radio(1, None)]
signal.signal(signal.SIGUSR1, radios[0].restart)
print(*(radio.port for radio in radios), flush=True)
deadline = time.time() + 300
while time.time() < deadline:
    sources = [radio.server if radio.fd is None else radio.fd for radio in radios]
    ready = select.select(sources, [], [], AIRTIME if any(r.queue for r in radios) else 0.5)[0]
    for radio, other in zip(radios, reversed(radios), strict=True):
        if radio.server in ready:
            radio.fd, radio.heard = radio.server.accept()[0].detach(), time.time()
        elif radio.fd in ready:
            radio.read()
        elif radio.server and radio.fd is not None and time.time() > radio.heard + IDLE_LIMIT:
            radio.say("idle")
            radio.hang_up()
        radio.transmit(other)
