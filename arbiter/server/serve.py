"""gunicorn, run in this process."""

import socket
from collections.abc import Callable
from typing import Any

from flask import Flask
from gunicorn.app.base import BaseApplication

from arbiter.app import create_app
from arbiter.errors import SetupError
from arbiter.server import config


def check_port(host: str, port: int) -> None:
    """gunicorn would try for five seconds, and say so in many lines."""
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        problem = (error.strerror or str(error)).partition(" (")[0]
        raise SetupError(
            f"cannot listen on {host}:{port}: {problem}; see --host and --port"
        ) from None


class Server(BaseApplication):  # type: ignore[misc]
    def __init__(self, bind: str, workers: int | None, when_ready: Callable[[], None]) -> None:
        self._given = {"bind": bind, "workers": workers, "when_ready": lambda _: when_ready()}
        super().__init__()

    def load_config(self) -> None:
        """Our defaults, then GUNICORN_CMD_ARGS, then the flags."""
        shipped = {name: getattr(config, name) for name in config.__all__ if name != "on_starting"}
        from_env = vars(self.cfg.parser().parse_args(self.cfg.get_cmd_args_from_env()))
        layers: list[dict[str, Any]] = [shipped, from_env, self._given]
        for layer in layers:
            for name, value in layer.items():
                if value is not None and name in self.cfg.settings:
                    self.cfg.set(name, value)

    def load(self) -> Flask:
        return create_app()
