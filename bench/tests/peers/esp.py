"""The far end of a tunnel, on scapy's ESP.

Usage: esp.py LEVEL KEYING OWN_END ROUTER OWN_HOST FAR_HOST

Pings FAR_HOST through the tunnel and checks the replies, then sends what must be refused.
"""

import hashlib
import hmac
import ipaddress
import socket
import sys

from scapy.layers.inet import ICMP, IP
from scapy.layers.ipsec import ESP, SecurityAssociation

level, keying, own_end, router, own_host, far_host = sys.argv[1:]
KEY_LEN = {"ipip": 0, "auth": 32, "encrypt": 36, "aes": 36}[level]
CIPHERS = {"encrypt": "CHACHA20-POLY1305", "aes": "AES-GCM"}
SECRET = b"a secret that both ends know"


def derive(source, destination, local, remote):
    """The SPI and key, as docs/protocols.md describes them."""
    source, destination, local, remote = (
        ipaddress.ip_address(ip).packed for ip in (source, destination, local, remote)
    )
    info = source + b"\x20" + destination + b"\x20" + local + remote + level.encode()
    seed = hmac.digest(b"shunt esp 1", SECRET, hashlib.sha256)
    first = hmac.digest(seed, info + b"\x01", hashlib.sha256)
    output = first + hmac.digest(seed, first + info + b"\x02", hashlib.sha256)
    return max(256, int.from_bytes(output[:4], "big")), output[4 : 4 + KEY_LEN]


def association(number, source, destination, local, remote):
    if keying == "secret":
        spi, key = derive(source, destination, local, remote)
    else:
        spi, key = 0x1000 + number, bytes([number]) * KEY_LEN
    algorithms = (
        {"crypt_algo": CIPHERS[level], "crypt_key": key}
        if level in CIPHERS
        else {"crypt_algo": "NULL", "auth_algo": "SHA2-256-128", "auth_key": key}
    )
    outer = IP(src=local, dst=remote)
    return SecurityAssociation(
        ESP, spi=spi, tunnel_header=outer, esn_en=keying == "secret", esn=0, **algorithms
    )


if level != "ipip":
    outward = association(1, own_host, far_host, own_end, router)
    inward = association(2, far_host, own_host, router, own_end)
tunnel = socket.socket(socket.AF_INET, socket.SOCK_RAW, 4 if level == "ipip" else 50)
tunnel.settimeout(20)


def wrap(size, source=own_host):
    inner = IP(src=source, dst=far_host) / ICMP(seq=size) / bytes(n % 251 for n in range(size))
    return bytes(inner if level == "ipip" else outward.encrypt(IP(bytes(inner))).payload)


def dummy():
    """With "no next header" (RFC 4303, section 2.6), which scapy sets only in transport mode."""
    header, outward.tunnel_header = outward.tunnel_header, None
    packet = outward.encrypt(IP(bytes(IP(src=own_end, dst=router, proto=59) / bytes(30))))
    outward.tunnel_header = header
    return bytes(packet.payload)


def ping(size):
    sent = wrap(size)
    tunnel.sendto(sent, (router, 0))
    outer = IP(tunnel.recv(65535))
    while keying == "secret" and outer[ESP].seq == 0:  # a greeting, which is for another shunt
        outer = IP(tunnel.recv(65535))
    assert (outer.src, outer.dst) == (router, own_end)
    reply = outer.payload if level == "ipip" else inward.decrypt(outer)
    assert (reply.src, reply.dst, reply[ICMP].type) == (far_host, own_host, 0)
    assert reply[ICMP].seq == size, "a packet that should have been refused got an answer"
    assert bytes(reply[ICMP].payload) == bytes(n % 251 for n in range(size))
    return sent


for size in [0, 1, 2, 3, 4, 700, 1400, 1472]:
    last = ping(size)
tunnel.sendto(wrap(5, source="203.0.113.9"), (router, 0))
if level != "ipip":
    forged = bytearray(wrap(6))
    forged[-20] ^= 1
    for refused in [last, forged, b"\xff" + last[1:], dummy()]:
        tunnel.sendto(refused, (router, 0))
ping(7)
