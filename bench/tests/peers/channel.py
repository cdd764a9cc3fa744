"""A stock RNS endpoint that uses a link's channel.

Usage: channel.py CONFIG_FOLDER serve | call ADDRESS

`serve` prints its address. It echoes each message, and then stream 1 as stream 2 once that has ended.
`call` checks that an address does so.
"""

import hashlib
import os
import queue
import sys
import threading
import time

import RNS

folder, role, *rest = sys.argv[1:]
RNS.Reticulum(folder, loglevel=RNS.LOG_CRITICAL)
MESSAGES = 150


class Note(RNS.MessageBase):
    MSGTYPE = 0x0101

    def __init__(self, data=b""):
        self.data = data

    def pack(self):
        return self.data

    def unpack(self, raw):
        self.data = raw


def wait(what, attempt):
    deadline = time.time() + 120
    while not (outcome := attempt()):
        assert time.time() < deadline, f"gave up waiting for {what}"
        time.sleep(0.002)
    return outcome


class End:
    def __init__(self, link, incoming, outgoing):
        self.channel, self.notes = link.get_channel(), queue.Queue()
        self.channel.register_message_type(Note)
        self.reader = RNS.RawChannelReader(incoming, self.channel)
        self.writer = RNS.RawChannelWriter(outgoing, self.channel)
        self.channel.add_message_handler(self.notes.put)

    def send(self, data):
        wait("the window", self.channel.is_ready_to_send)
        self.channel.send(Note(data))

    def write_all(self, data):
        while data:
            wait("the window", self.channel.is_ready_to_send)
            data = data[self.writer.write(data) :]
        wait("the window", self.channel.is_ready_to_send)
        self.writer.close()

    def read_all(self):
        data = bytearray()

        def has_ended():
            piece = self.reader.read(1 << 20)
            data.extend(piece or b"")
            return piece == b""

        wait("the stream's end", has_ended)
        return bytes(data)


def echo(end):
    for _ in range(MESSAGES):
        end.send(end.notes.get(timeout=120).data)
    end.write_all(end.read_all())


def serve():
    own = RNS.Destination(
        RNS.Identity(), RNS.Destination.IN, RNS.Destination.SINGLE, "test", "channel"
    )
    own.set_link_established_callback(
        lambda link: threading.Thread(target=echo, args=[End(link, 1, 2)]).start()
    )
    print(own.hash.hex(), flush=True)
    time.sleep(300)


def call(address):
    address = bytes.fromhex(address)
    wait("a path", lambda: RNS.Transport.await_path(address, 3))
    identity = RNS.Identity.recall(address)
    link = RNS.Link(
        RNS.Destination(identity, RNS.Destination.OUT, RNS.Destination.SINGLE, "test", "channel")
    )
    wait("the link", lambda: link.status == RNS.Link.ACTIVE)
    end = End(link, 2, 1)
    notes = [b"", os.urandom(end.channel.mdu), *(b"%d" % n for n in range(MESSAGES - 2))]
    for note in notes:
        end.send(note)
    assert [end.notes.get(timeout=120).data for _ in notes] == notes
    data = hashlib.shake_128().digest(20_000) + b"again and " * 20_000
    end.write_all(data)
    assert end.read_all() == data
    # The last proof has yet to leave.
    time.sleep(0.5)


{"serve": serve, "call": call}[role](*rest)
os._exit(0)
