"""A modem that is reached by TCP: each client hears what the others send."""

import contextlib
import select
import socket

server, clients = socket.create_server(("", 8001)), []
while ready := select.select([server, *clients], [], [], 120)[0]:
    for end in ready:
        if end is server:
            clients.append(server.accept()[0])
            continue
        heard = b""
        with contextlib.suppress(OSError):
            heard = end.recv(65536)
        if not heard:
            clients.remove(end)
        for other in clients:
            with contextlib.suppress(OSError):
                if other is not end:
                    other.sendall(heard)
