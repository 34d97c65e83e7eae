"""gunicorn's gevent worker, with fewer system calls."""

import re
from typing import Any

import gevent.socket
from gunicorn.workers.ggevent import GeventWorker

_SHORT_BODY_FOLLOWS = re.compile(rb"\r\nContent-Length: [1-9][0-9]{0,3}\r\n")


class _EagerSocket(gevent.socket.socket):
    __slots__ = ()

    def sendall(self, data: Any, flags: int = 0) -> None:
        """gevent's first asks the kernel for the buffer's size, which a frame seldom fills."""
        if (sent := self.send(data, flags)) < len(data):
            super().sendall(memoryview(data)[sent:], flags)


class _JoiningSocket:
    """Sends a short answer's head together with its body, which gunicorn writes right after it."""

    def __init__(self, sock: Any) -> None:
        self._sock, self._head = sock, b""

    def __getattr__(self, name: str) -> Any:
        self.flush()
        return getattr(self._sock, name)

    def sendall(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.") and _SHORT_BODY_FOLLOWS.search(data):
            self._head = data
        else:
            data, self._head = self._head + data, b""
            self._sock.sendall(data)

    def flush(self) -> None:
        if self._head:
            self.sendall(b"")


class Worker(GeventWorker):  # type: ignore[misc]
    def handle(self, listener: Any, client: Any, addr: Any) -> None:
        if type(client) is gevent.socket.socket:  # Not one that speaks TLS.
            client.__class__ = _EagerSocket
        super().handle(listener, client, addr)

    def handle_request(self, listener_name: Any, req: Any, sock: Any, addr: Any) -> None:
        if req.method != "POST":
            return super().handle_request(listener_name, req, sock, addr)  # type: ignore[no-any-return]
        joining = _JoiningSocket(sock)
        try:
            super().handle_request(listener_name, req, joining, addr)
        finally:
            joining.flush()
        return None
