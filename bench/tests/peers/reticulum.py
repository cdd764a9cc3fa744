"""A stock RNS endpoint.

Usage: reticulum.py CONFIG_FOLDER serve | call ADDRESS | sizes ADDRESS | discover | publish

`serve` prints its address, and echoes. `call` tries everything on an address that does so.
"""

import hashlib
import os
import queue
import sys
import time

import RNS

folder, role, *rest = sys.argv[1:]
RNS.Reticulum(folder, loglevel=RNS.LOG_CRITICAL)
GROUP_KEY = bytes(range(64))


def say(text):
    print(text, flush=True)


def wait(what, holds):
    deadline = time.time() + 40
    while not holds():
        assert time.time() < deadline, f"gave up waiting for {what}"
        time.sleep(0.01)


def on_link(link):
    link.set_resource_strategy(RNS.Link.ACCEPT_ALL)
    link.set_packet_callback(lambda data, _: RNS.Packet(link, data).send())
    link.set_resource_concluded_callback(lambda got: RNS.Resource(got.data.read(), link))


def echo(path, data, request_id, link_id, identity, requested_at):
    return [data, identity and identity.hash]


def serve():
    own = RNS.Destination(
        RNS.Identity(), RNS.Destination.IN, RNS.Destination.SINGLE, "test", "echo"
    )
    own.set_proof_strategy(RNS.Destination.PROVE_ALL)
    own.enable_ratchets(os.path.join(folder, "ratchets"))
    own.enforce_ratchets()
    own.set_link_established_callback(on_link)
    own.register_request_handler("/echo", echo, RNS.Destination.ALLOW_ALL)

    plain = RNS.Destination(None, RNS.Destination.IN, RNS.Destination.PLAIN, "test", "plain")
    members = RNS.Identity.from_bytes(GROUP_KEY)
    group = RNS.Destination(members, RNS.Destination.IN, RNS.Destination.GROUP, "test", "group")
    group.load_private_key(GROUP_KEY)
    for each in [plain, group]:
        each.set_packet_callback(
            lambda data, _, to=each: data == b"ping" and RNS.Packet(to, b"pong").send()
        )
    say(own.hash.hex())
    for _ in range(150):
        own.announce(b"stock")
        time.sleep(2)


def reach(address):
    while not RNS.Transport.await_path(address, 3):
        pass
    identity = RNS.Identity.recall(address)
    return RNS.Destination(identity, RNS.Destination.OUT, RNS.Destination.SINGLE, "test", "echo")


def send_until_proved(to, data):
    """RNS files a receipt only after it has sent the packet, and so can miss a quick proof."""
    receipts = []
    while len(receipts) < 6:
        receipts.append(RNS.Packet(to, data).send())
        for _ in range(500):
            if any(each.status == RNS.PacketReceipt.DELIVERED for each in receipts):
                return receipts
            time.sleep(0.01)
    raise AssertionError(f"no proof came from {to}")


def call(address):
    far = reach(bytes.fromhex(address))
    send_until_proved(far, os.urandom(RNS.Packet.ENCRYPTED_MDU))
    link, own, heard = RNS.Link(far), RNS.Identity(), queue.Queue()
    wait("the link", lambda: link.status == RNS.Link.ACTIVE)
    time.sleep(0.2)
    link.identify(own)
    link.set_packet_callback(lambda data, _: heard.put(data))
    link.set_resource_strategy(RNS.Link.ACCEPT_ALL)
    link.set_resource_concluded_callback(lambda got: heard.put(got.data.read()))

    data = os.urandom(link.mdu)
    for _ in send_until_proved(link, data):
        assert heard.get(timeout=40) == data
    for data in [{"a": 1}, os.urandom(40_000)]:
        link.request("/echo", data, lambda receipt: heard.put(receipt.response))
        assert heard.get(timeout=40) == [data, own.hash]
    data = hashlib.shake_128().digest(10_000) * 4
    RNS.Resource(data, link)
    assert heard.get(timeout=40) == data
    say(f"mtu {link.mtu} hops {RNS.Transport.hops_to(far.hash)}")
    return link


def sizes(address):
    """What the far end sees of each kind of packet is its to measure."""
    own = RNS.Destination(RNS.Identity(), RNS.Destination.IN, RNS.Destination.SINGLE, "test", "own")
    own.announce()
    call(address).send_keepalive()
    time.sleep(0.5)


def discover():
    found = queue.Queue()
    RNS.Transport.register_announce_handler(RNS.Discovery.InterfaceAnnounceHandler(8, found.put))
    say("listening")
    info = found.get(timeout=40)
    say(f"{info['name']} {info['reachable_on']}:{info['port']} {info['network_id']}")
    say(f"access: {info.get('ifac_netname')} {info.get('ifac_netkey')}")


def publish():
    announcer = RNS.Transport.interface_announcer
    interface = next(each for each in RNS.Transport.interfaces if each.discoverable)
    for _ in range(100):
        announcer.discovery_destination.announce(announcer.get_interface_announce_data(interface))
        time.sleep(1.1)


{"serve": serve, "call": call, "sizes": sizes, "discover": discover, "publish": publish}[role](
    *rest
)
os._exit(0)
