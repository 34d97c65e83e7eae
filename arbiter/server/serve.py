"""Running gunicorn inside this process, for `arbiter serve`."""

from collections.abc import Callable
from typing import Any

from flask import Flask
from gunicorn.app.base import BaseApplication

from arbiter.app import create_app
from arbiter.server import config
from arbiter.server.addresses import Address, listening_on


class Server(BaseApplication):  # type: ignore[misc]
    """The gunicorn application that serves Arbiter's stand-alone app."""

    def __init__(
        self,
        defaults: dict[str, Any],
        flags: dict[str, Any],
        when_ready: Callable[[list[Address], bool], None],
    ) -> None:
        """Configure gunicorn. `when_ready` is given the bound addresses, and whether TLS is on."""
        self._defaults = defaults
        self._given = flags | {
            "when_ready": lambda master: when_ready(listening_on(master), bool(self.cfg.is_ssl))
        }
        super().__init__()

    def load_config(self) -> None:
        """Apply our defaults, then GUNICORN_CMD_ARGS, then the flags. Later ones win."""
        shipped = {name: getattr(config, name) for name in config.__all__ if name != "on_starting"}
        from_env = vars(self.cfg.parser().parse_args(self.cfg.get_cmd_args_from_env()))
        layers: list[dict[str, Any]] = [shipped, self._defaults, from_env, self._given]
        for layer in layers:
            for name, value in layer.items():
                if value is not None and name in self.cfg.settings:
                    self.cfg.set(name, value)

    def load(self) -> Flask:
        return create_app()
