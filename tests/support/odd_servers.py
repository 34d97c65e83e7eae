"""Loopback ports at which Postgres is silent, slow or old."""

import contextlib
import re
import select
import socket
import threading
import time

from tests.support.waiting import free_port


@contextlib.contextmanager
def silent_port(host="127.0.0.1", port=None):
    """The kernel completes the TCP handshake, and nobody ever reads."""
    with socket.create_server((host, port or free_port())) as server:
        yield server.getsockname()[1]


@contextlib.contextmanager
def dropping_port():
    """Not even TCP answers, as with a host that is off: the queue of the port is full."""
    with contextlib.ExitStack() as stack:
        address = ("127.0.0.1", free_port())
        stack.enter_context(socket.create_server(address, backlog=0))
        with contextlib.suppress(TimeoutError):
            for _ in range(10):
                stack.enter_context(socket.create_connection(address, 0.2))
            raise AssertionError("the queue does not fill")
        yield address[1]


@contextlib.contextmanager
def relayed(url, handshake_seconds=0, version=None):
    """The URL of the same database, which is slow to greet or claims another version."""
    target = int(re.search(r":(\d+)/", url)[1])

    def claim(found):
        body = b"server_version\0" + version.encode() + b"\0"
        return b"S" + (len(body) + 4).to_bytes(4) + body

    def relay(client):
        time.sleep(handshake_seconds)
        with client, contextlib.suppress(OSError), socket.socket() as postgres:
            postgres.connect(("127.0.0.1", target))
            while True:
                source = select.select([client, postgres], [], [])[0][0]
                if not (data := source.recv(2**16)):
                    return
                if version:
                    data = re.sub(rb"(?s)S....server_version\0[^\0]*\0", claim, data)
                (postgres if source is client else client).sendall(data)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=relay, args=[server.accept()[0]], daemon=True).start()

    with socket.create_server(("127.0.0.1", port := free_port())) as server:
        threading.Thread(target=accept, daemon=True).start()
        try:
            yield url.replace(f":{target}/", f":{port}/")
        finally:
            server.shutdown(socket.SHUT_RDWR)
