"""gunicorn's gevent worker, with one system call for a write in place of two."""

from typing import Any

import gevent.socket
from gunicorn.workers.ggevent import GeventWorker


class _EagerSocket(gevent.socket.socket):
    __slots__ = ()

    def sendall(self, data: Any, flags: int = 0) -> None:
        """gevent's first asks the kernel for the buffer's size, which a frame seldom fills."""
        if (sent := self.send(data, flags)) < len(data):
            super().sendall(memoryview(data)[sent:], flags)


class Worker(GeventWorker):  # type: ignore[misc]
    def handle(self, listener: Any, client: Any, addr: Any) -> None:
        if type(client) is gevent.socket.socket:  # Not one that speaks TLS.
            client.__class__ = _EagerSocket
        super().handle(listener, client, addr)
