"""Checking the addresses that gunicorn is to bind, and finding those that it has bound."""

import errno
import os
import socket
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from arbiter.errors import SetupError

#: An address to listen on: a host and a port, or the path of a unix socket.
Address = tuple[str, int] | str


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def check_addresses(cfg: Any, remedy: str) -> None:
    """Raise SetupError if an address in gunicorn's config cannot be bound.

    gunicorn itself would retry for five seconds, and report it in many lines. `remedy` names the
    option that the user should change.
    """
    try:
        addresses = cfg.address
    except RuntimeError as error:
        raise SetupError(f"{str(error).rstrip('.')}; see {remedy}") from None
    with ExitStack() as held:  # All at once, since two of them may overlap.
        for bind, address in zip(cfg.bind, addresses, strict=True):
            try:
                if isinstance(address, tuple):
                    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
                    _listen(held.enter_context(socket.socket(family)), address, cfg.reuse_port)
                elif isinstance(address, int):
                    socket.socket(fileno=address).detach()
                else:
                    _check_path(address)
            except (OSError, OverflowError) as error:
                problem = getattr(error, "strerror", None) or error
                raise SetupError(f"cannot listen on {bind}: {problem}; see {remedy}") from None


def _listen(probe: socket.socket, address: tuple[str, int], reuse_port: bool) -> None:
    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if reuse_port:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    probe.bind(address)
    if not reuse_port:  # Else it would take connections from the server that shares the port.
        probe.listen()


def _check_path(path: str) -> None:
    with socket.socket(socket.AF_UNIX) as probe:
        if not Path(path).is_socket():
            if os.path.exists(path):
                raise OSError("a file that is not a socket is there")
            probe.bind(path)
            os.unlink(path)
            return
        # gunicorn replaces a socket that it finds, even one that another server is using.
        probe.setblocking(False)
        if probe.connect_ex(path) in (0, errno.EAGAIN):
            raise OSError(os.strerror(errno.EADDRINUSE))


def listening_on(master: Any) -> list[Address]:
    """Return the addresses on which gunicorn listens.

    Only a socket knows the address of a descriptor, or the port that was chosen for 0.
    """
    # With --reuse-port the workers open the sockets, and the master has none.
    names = [listener.getsockname() for listener in master.LISTENERS] or master.cfg.address
    return [name[:2] if isinstance(name, tuple) else name for name in names]
