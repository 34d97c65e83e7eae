"""`Arbiter`: the methods that a host calls."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, TypeVar
from weakref import WeakSet

from flask import Flask, Response, current_app, has_app_context
from flask_sqlalchemy import SQLAlchemy

from arbiter.access.keys import DEFAULT_TENANT, check_tenant
from arbiter.agents.agent import Agent, AgentFunction
from arbiter.agents.registry import check_agent_name
from arbiter.api.streams.frames import StreamFrames
from arbiter.errors import Invalid, SetupError
from arbiter.extension import publishing, responses
from arbiter.extension.installing import install
from arbiter.extension.publishing import AnySession
from arbiter.runs.executor import Executor
from arbiter.runtime import Installation, Runtime

F = TypeVar("F", bound=AgentFunction)


class Arbiter:
    """Its state is in `app.extensions`, so one object can serve several apps."""

    def __init__(self, app: Flask | None = None, db: SQLAlchemy | None = None) -> None:
        self._agents: dict[str, Agent] = {}
        self._installed: WeakSet[Installation] = WeakSet()
        if app is not None:
            self.init_app(app, db)

    def init_app(
        self, app: Flask, db: SQLAlchemy | None = None, url_prefix: str | None = None
    ) -> None:
        """Add Arbiter's routes to `app`. Nothing connects or starts until it is needed."""
        self._installed.add(install(app, db, url_prefix, self._agents))

    def publish(
        self,
        name: str,
        data: Any,
        type: str = "message",
        *,
        tenant: str = DEFAULT_TENANT,
        session: AnySession | None = None,
    ) -> int | None:
        """Append an event to a named stream, and return its seq once it is committed.

        With `session`, the event is stored by that session's commit or not at all, and the
        result is None.
        """
        return publishing.publish(self._runtime(), tenant, name, type, data, session)

    def close(
        self, name: str, *, tenant: str = DEFAULT_TENANT, session: AnySession | None = None
    ) -> None:
        """End a named stream. Its readers get `stream.end`."""
        publishing.close(self._runtime(), tenant, name, session)

    def stream(
        self,
        name: str,
        *,
        since_seq: int | None = None,
        last: int | None = None,
        types: Iterable[str] | None = None,
        tenant: str = DEFAULT_TENANT,
        frames: StreamFrames | None = None,
    ) -> Response:
        """A response that follows a named stream. The request's `Last-Event-ID` resumes it."""
        return responses.stream(tenant, name, since_seq, last, types, frames)

    def agent(self, name: str, *, tenants: Iterable[str] | None = None) -> Callable[[F], F]:
        """Register a generator as an agent, for every tenant or for those named."""

        def register(function: F) -> F:
            if inspect.isasyncgenfunction(function) or inspect.iscoroutinefunction(function):
                raise SetupError(f"agent {name!r} is async; an agent is a plain generator")
            allowed = None if tenants is None else frozenset(tenants)
            self._agents[check_agent_name(name)] = Agent(function, allowed)
            return function

        return register

    def start(self, agent: str, message: str, *, tenant: str = DEFAULT_TENANT) -> str:
        """Start an agent in this process, and return the id of its run."""
        if not isinstance(message, str):
            raise Invalid("message", "must be a string")
        runtime = self._runtime()
        runtime.start()
        return runtime.service(Executor).orchestrate(check_tenant(tenant), agent, message)[0]

    def stream_run(
        self, request_id: str, *, since_seq: int = 0, tenant: str = DEFAULT_TENANT
    ) -> Response:
        """A response that follows an agent run. The request's `Last-Event-ID` resumes it."""
        return responses.run(tenant, request_id, since_seq)

    def _runtime(self) -> Runtime:
        """That of the current app or, outside any, of the only one."""
        if has_app_context():
            candidates = [current_app.extensions.get("arbiter")]
        else:
            candidates = list(self._installed)
        if len(candidates) == 1 and isinstance(candidates[0], Installation):
            return candidates[0].runtime
        raise SetupError("call this inside the context of an app that init_app was given")
