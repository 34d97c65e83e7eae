"""Durable, resumable event streams for Flask and Postgres."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from arbiter.agents.agent import Event as Event
    from arbiter.agents.agent import Run as Run
    from arbiter.app import create_app as create_app
    from arbiter.errors import ArbiterError as ArbiterError
    from arbiter.extension import Arbiter as Arbiter

# Loaded on first use, so that `arbiter.client` brings in nothing of the server.
_HOMES = {
    "Arbiter": "extension",
    "ArbiterError": "errors",
    "Event": "agents.agent",
    "Run": "agents.agent",
    "create_app": "app",
}
__all__ = list(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'arbiter' has no attribute {name!r}")
        return getattr(import_module(f"arbiter.{_HOMES[name]}"), name)
