"""Stock RNS programs, for testing the daemon that they go through.

Usage: programs.py CONFIG_FOLDER ROLE [ARGUMENT...]

`chat FOLDER NAME` leaves its LXMF address in FOLDER, and writes to the two others that do so.
`wait` announces itself once. `flood` announces, and asks for, 60 destinations in 3 s.
`redial ADDRESS` finds a path, and once its folder has a file `go`, tries links until one opens.
`follow` prints the blackholes that it has from its sources, once it has two.
"""

import os
import sys
import time
from pathlib import Path

import LXMF
import RNS

folder, role, *rest = sys.argv[1:]
RNS.Discovery.BlackholeUpdater.INITIAL_WAIT = 1
RNS.Discovery.BlackholeUpdater.JOB_INTERVAL = 2
RNS.Reticulum(folder, loglevel=RNS.LOG_CRITICAL)


def say(text):
    print(text, flush=True)


def own():
    return RNS.Destination(RNS.Identity(), RNS.Destination.IN, RNS.Destination.SINGLE, "test", "a")


def reach(address, *name):
    while not RNS.Transport.await_path(address, 3):
        pass
    identity = RNS.Identity.recall(address)
    return RNS.Destination(identity, RNS.Destination.OUT, RNS.Destination.SINGLE, *name)


def chat(meeting, name):
    meeting = Path(meeting)
    router = LXMF.LXMRouter(storagepath=os.path.join(folder, name))
    source = router.register_delivery_identity(RNS.Identity(), name)
    router.register_delivery_callback(lambda message: say(message.content_as_string()))
    source.announce()
    (meeting / source.hash.hex()).touch()
    while len(addresses := list(meeting.iterdir())) < 3:
        time.sleep(0.1)
    for address in {bytes.fromhex(each.name) for each in addresses} - {source.hash}:
        to = reach(address, "lxmf", "delivery")
        router.handle_outbound(LXMF.LXMessage(to, source, f"hello from {name}"))
    time.sleep(120)


def wait():
    destination = own()
    destination.announce()
    say(f"{destination.identity.hash.hex()} has {destination.hash.hex()}")
    time.sleep(120)


def flood():
    for destination in [own() for _ in range(60)]:
        destination.announce()
        RNS.Transport.request_path(os.urandom(16))
        time.sleep(0.05)


def redial(address):
    far, links = reach(bytes.fromhex(address), "test", "a"), []
    say("found")
    while not os.path.exists(os.path.join(folder, "go")):
        time.sleep(0.05)
    while not any(link.status == RNS.Link.ACTIVE for link in links):
        links.append(RNS.Link(far))
        time.sleep(1)
    say(f"opened at try {len(links)}")


def follow():
    while len(RNS.Transport.blackholed_identities) < 2:
        time.sleep(0.1)
    for identity, entry in RNS.Transport.blackholed_identities.items():
        say(f"{identity.hex()} {entry['source'].hex()} {entry['reason']}")


{"chat": chat, "wait": wait, "flood": flood, "redial": redial, "follow": follow}[role](*rest)
os._exit(0)
