"""Durable, resumable event streams for Flask and Postgres."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from arbiter.access.keys import Scope as Scope
    from arbiter.agents.agent import Run as Run
    from arbiter.agents.agent import ToolResult as ToolResult
    from arbiter.api.streams.frames import StreamFrames as StreamFrames
    from arbiter.api.streams.frames import TextFrames as TextFrames
    from arbiter.app import create_app as create_app
    from arbiter.client.writers import LogWriter as LogWriter
    from arbiter.client.writers import RunWriter as RunWriter
    from arbiter.errors import AgentFailed as AgentFailed
    from arbiter.errors import ArbiterError as ArbiterError
    from arbiter.errors import StepFailed as StepFailed
    from arbiter.errors import StepInDoubt as StepInDoubt
    from arbiter.errors import Unanswered as Unanswered
    from arbiter.extension import Arbiter as Arbiter
    from arbiter.extension.capturing import Published as Published
    from arbiter.extension.chats import Chat as Chat
    from arbiter.extension.installing import embedded_database as embedded_database
    from arbiter.extension.streams import StreamEvent as StreamEvent
    from arbiter.formats.output import Event as Event
    from arbiter.live.frames import frame as frame
    from arbiter.runs.records import Result as Result
    from arbiter.store.events import StoredEvent as StoredEvent
    from arbiter.web.auth import current_tenant as current_tenant
    from arbiter.web.auth import requires as requires

# Loaded on first use, so that `arbiter.client` brings in nothing of the server.
_HOMES = {
    "AgentFailed": "errors",
    "Arbiter": "extension",
    "ArbiterError": "errors",
    "Chat": "extension.chats",
    "Event": "formats.output",
    "LogWriter": "client.writers",
    "Published": "extension.capturing",
    "Result": "runs.records",
    "Run": "agents.agent",
    "RunWriter": "client.writers",
    "Scope": "access.keys",
    "StoredEvent": "store.events",
    "StreamEvent": "extension.streams",
    "StreamFrames": "api.streams.frames",
    "TextFrames": "api.streams.frames",
    "ToolResult": "agents.agent",
    "StepFailed": "errors",
    "StepInDoubt": "errors",
    "Unanswered": "errors",
    "create_app": "app",
    "current_tenant": "web.auth",
    "embedded_database": "extension.installing",
    "frame": "live.frames",
    "requires": "web.auth",
}
__all__ = list(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'arbiter' has no attribute {name!r}")
        return getattr(import_module(f"arbiter.{_HOMES[name]}"), name)
