"""Arbiter's gunicorn worker class."""

from typing import Any

import gevent.socket
from gunicorn.workers.ggevent import GeventWorker

from arbiter.patches.gunicorn_sockets import EagerSocket, JoiningSocket


class Worker(GeventWorker):  # type: ignore[misc]
    """gunicorn's gevent worker, with sockets that make fewer system calls."""

    def handle(self, listener: Any, client: Any, addr: Any) -> None:
        if type(client) is gevent.socket.socket:  # Not one that speaks TLS.
            client.__class__ = EagerSocket
        super().handle(listener, client, addr)

    def handle_request(self, listener_name: Any, req: Any, sock: Any, addr: Any) -> None:
        if req.method != "POST":
            return super().handle_request(listener_name, req, sock, addr)  # type: ignore[no-any-return]
        joining = JoiningSocket(sock)
        try:
            super().handle_request(listener_name, req, joining, addr)
        finally:
            joining.flush()
        return None
