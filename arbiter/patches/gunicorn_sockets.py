"""Socket wrappers that save gunicorn's gevent worker some system calls on each response."""

import errno
import re
from typing import Any

import gevent.socket
from gunicorn.workers.ggevent import GeventWorker

from arbiter.patches import expect

_SHORT_BODY_FOLLOWS = re.compile(rb"\r\nContent-Length: [1-9][0-9]{0,3}\r\n")


def check() -> None:
    """Raise SetupError unless gunicorn's worker still has the methods that are given a socket."""
    expect("gunicorn", GeventWorker, "handle", "handle_request")


class EagerSocket(gevent.socket.socket):
    """A gevent socket whose `sendall` usually takes a single system call."""

    __slots__ = ()

    def sendall(self, data: Any, flags: int = 0) -> None:
        """Send all of `data`, trying one plain `send` first.

        gevent's `sendall` first asks the kernel for the buffer's size, which a frame seldom fills.
        """
        try:
            if (sent := self.send(data, flags)) < len(data):
                super().sendall(memoryview(data)[sent:], flags)
        except TimeoutError:  # gunicorn would log a traceback for each reader that is cut off.
            raise ConnectionResetError(errno.ECONNRESET, "the peer has stalled") from None


class JoiningSocket:
    """A socket wrapper that holds back a short response's headers, to send them with its body."""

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
