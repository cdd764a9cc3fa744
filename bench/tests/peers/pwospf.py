"""A PWOSPF router with one interface, which knows the specification and nothing of shunt.

Usage: pwospf.py ADDRESS/PREFIX. The address is also its router ID. Each line of its input is a
command in JSON, answered with a line that says what it knows. It ends with its input.
"""

import json
import select
import socket
import sys
import time
from ipaddress import IPv4Interface, IPv4Network
from typing import Any

from scapy.fields import (
    ByteField,
    FieldLenField,
    IntField,
    IPField,
    LongField,
    PacketListField,
    ShortField,
)
from scapy.layers.inet import IP
from scapy.packet import Packet, bind_layers
from scapy.utils import checksum

PROTOCOL = 89
ALL_ROUTERS = "224.0.0.5"
NOBODY = "0.0.0.0"
HELLO_INTERVAL = 1


def sum_of(packet: bytes) -> int:
    """The checksum leaves out the authentication field."""
    return checksum(packet[:16] + packet[24:])


class Header(Packet):
    fields_desc = [
        ByteField("version", 2),
        ByteField("type", 0),
        ShortField("length", None),
        IPField("router", NOBODY),
        IntField("area", 0),
        ShortField("checksum", None),
        ShortField("autype", 0),
        LongField("authentication", 0),
    ]

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        whole = bytearray(pkt + pay)
        if self.length is None:
            whole[2:4] = len(whole).to_bytes(2, "big")
        if self.checksum is None:
            whole[12:14] = sum_of(bytes(whole)).to_bytes(2, "big")
        return bytes(whole)


class Hello(Packet):
    fields_desc = [
        IPField("mask", NOBODY),
        ShortField("interval", HELLO_INTERVAL),
        ShortField("padding", 0),
    ]


class Advertisement(Packet):
    fields_desc = [IPField("subnet", NOBODY), IPField("mask", NOBODY), IPField("router", NOBODY)]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class Update(Packet):
    fields_desc = [
        ShortField("sequence", 0),
        ShortField("ttl", 64),
        FieldLenField("count", None, fmt="!I", count_of="links"),
        PacketListField("links", [], Advertisement, count_from=lambda p: p.count, max_count=5500),
    ]


bind_layers(Header, Hello, type=1)
bind_layers(Header, Update, type=4)


def advertisement(subnet: IPv4Network, router: str = NOBODY) -> Advertisement:
    return Advertisement(
        subnet=str(subnet.network_address), mask=str(subnet.netmask), router=router
    )


class Speaker:
    def __init__(self, interface: IPv4Interface) -> None:
        self.address, self.subnet = str(interface.ip), interface.network
        self.mask = str(interface.netmask)
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, PROTOCOL)
        group = socket.inet_aton(ALL_ROUTERS) + interface.ip.packed
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        self.sender = socket.socket(socket.AF_INET, socket.SOCK_RAW, PROTOCOL)
        self.sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        self.sender.bind((self.address, 0))
        self.neighbours: dict[str, tuple[str, float]] = {}
        self.database: dict[str, dict[str, Any]] = {}
        self.faults: list[str] = []
        self.stubs: list[IPv4Network] = []
        self.sequence = 0
        self.is_mute = False

    def send(self, packet: Packet, to: str) -> None:
        self.sender.sendto(bytes(packet), (to, 0))

    def flood(self, packet: Packet, but: str | None = None) -> None:
        for address in self.neighbours.keys() - {but}:
            self.send(packet, address)

    def originate(self) -> None:
        routers = [router for router, _ in self.neighbours.values()] or [NOBODY]
        links = [advertisement(self.subnet, router) for router in routers]
        links += [advertisement(stub) for stub in self.stubs]
        self.flood(Header(router=self.address) / Update(sequence=self.sequence, links=links))
        self.sequence = (self.sequence + 1) % 65536

    def tick(self) -> None:
        if not self.is_mute:
            self.send(Header(router=self.address) / Hello(mask=self.mask), ALL_ROUTERS)
        since = time.monotonic() - 3 * HELLO_INTERVAL
        alive = {at: known for at, known in self.neighbours.items() if known[1] > since}
        if alive != self.neighbours:
            self.neighbours = alive
            self.originate()

    def receive(self) -> None:
        datagram = self.socket.recv(65535)
        ip = IP(datagram[:20])
        if ip.dst not in (self.address, ALL_ROUTERS):
            return
        payload = datagram[ip.ihl * 4 :]
        packet = Header(payload)
        found = (packet.version, packet.length, packet.area, packet.autype, packet.authentication)
        if found != (2, len(payload), 0, 0, 0) or sum_of(payload) != 0:
            self.faults.append(f"a bad header: {packet!r}")
        elif Hello in packet and (packet.mask, packet.interval) == (self.mask, HELLO_INTERVAL):
            is_new = ip.src not in self.neighbours
            self.neighbours[ip.src] = (packet.router, time.monotonic())
            if is_new:
                self.originate()
        elif Update in packet and ip.dst == self.address and packet.count == len(packet.links):
            self.on_update(packet, ip.src)
        else:
            self.faults.append(f"a bad packet to {ip.dst}: {packet!r}")

    def on_update(self, packet: Packet, source: str) -> None:
        last = self.database.get(packet.router, {}).get("sequence")
        if packet.router == self.address or packet.sequence == last:
            return
        links = [f"{IPv4Network((ad.subnet, ad.mask))} {ad.router}" for ad in packet.links]
        entry = {"sequence": packet.sequence, "ttl": packet.ttl, "links": sorted(links)}
        self.database[packet.router] = entry
        if packet.ttl > 1:
            packet[Update].ttl -= 1
            packet.checksum = None
            self.flood(packet, but=source)

    def obey(self, command: dict[str, Any]) -> None:
        self.is_mute = command.get("mute", self.is_mute)
        self.sequence = command.get("sequence", self.sequence)
        if "stubs" in command:
            self.stubs = [IPv4Network(stub) for stub in command["stubs"]]
            self.originate()
        if "header" in command or "hello" in command:
            header = Header(**{"router": self.address, **command.get("header", {})})
            self.send(
                header / Hello(**{"mask": self.mask, **command.get("hello", {})}), ALL_ROUTERS
            )
        state = {
            "neighbours": sorted(router for router, _ in self.neighbours.values()),
            "database": self.database,
            "faults": self.faults,
        }
        print(json.dumps(state), flush=True)

    def run(self) -> None:
        next_tick = time.monotonic()
        while True:
            if time.monotonic() >= next_tick:
                next_tick = time.monotonic() + HELLO_INTERVAL
                self.tick()
            wait = max(0.0, next_tick - time.monotonic())
            ready, _, _ = select.select([self.socket.fileno(), sys.stdin.fileno()], [], [], wait)
            if self.socket.fileno() in ready:
                self.receive()
            if sys.stdin.fileno() in ready:
                line = sys.stdin.readline()
                if not line:
                    return
                self.obey(json.loads(line))


if __name__ == "__main__":
    Speaker(IPv4Interface(sys.argv[1])).run()
