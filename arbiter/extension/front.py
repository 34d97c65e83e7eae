"""`Arbiter`: the methods that a host calls."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar
from weakref import WeakSet

from flask import Blueprint, Flask, Response, current_app, has_app_context
from flask_sqlalchemy import SQLAlchemy

from arbiter.access.keys import DEFAULT_TENANT, check_tenant
from arbiter.agents.agent import Agent, AgentFunction
from arbiter.agents.registry import check_agent_name
from arbiter.api import BLUEPRINTS
from arbiter.api.chats.routes import hosts_blueprint
from arbiter.api.streams.frames import StreamFrames
from arbiter.client.writers import LOG_LEASE_SECONDS, LogWriter, RunWriter
from arbiter.console.hosted import hosted_console
from arbiter.errors import SetupError
from arbiter.extension import streams, tasks
from arbiter.extension.capturing import CapturedLog, CapturedTarget, Published, capturing
from arbiter.extension.installing import install
from arbiter.extension.responses import Responses
from arbiter.extension.sessions import AnySession
from arbiter.extension.streams import StreamEvent
from arbiter.extension.target import Target
from arbiter.live.permits import reader_key
from arbiter.runs.inputs import make_input
from arbiter.runs.records import Result
from arbiter.runtime import Installation

F = TypeVar("F", bound=AgentFunction)
H = TypeVar("H", bound=Callable[[Exception], str])


class Arbiter:
    """Its state is in `app.extensions`, so one object can serve several apps.

    A write that is given a `session` is stored by that session's commit or not at all, and returns
    None. A method that returns a response answers its own errors. The others raise ArbiterError.
    """

    def __init__(self, app: Flask | None = None, db: SQLAlchemy | None = None) -> None:
        self._chat_blueprints: WeakSet[Blueprint] = WeakSet()
        self._error_handlers: list[Callable[[Exception], str]] = []
        self._agents: dict[str, Agent] = {}
        self._installed: WeakSet[Installation] = WeakSet()
        self._memory: CapturedLog | None = None
        if app is not None:
            self.init_app(app, db)

    @property
    def blueprints(self) -> list[Blueprint]:
        """Ours, and those of `chat_blueprint`: to exempt from a CSRF check or a rate limit."""
        return [*BLUEPRINTS, *self._chat_blueprints]

    def init_app(
        self,
        app: Flask,
        db: SQLAlchemy | None = None,
        url_prefix: str | None = None,
        routes: bool = True,
    ) -> None:
        """Set Arbiter up on `app`, with its routes or none. Nothing connects until it is needed."""
        self._installed.add(
            install(app, db, url_prefix, routes, self._agents, self._error_handlers)
        )

    def shutdown(self, app: Flask | None = None) -> None:
        """End the readers, background work and connections of `app`, or of the current one.

        Outside any app's context, it ends those of every app.
        """
        if app is not None or has_app_context():
            ending = [self._installation(app)]
        else:
            ending = list(self._installed)
        for installation in ending:
            installation.shut_down()

    # Named streams

    def publish(
        self,
        name: str,
        data: Any,
        type: str = "message",
        *,
        tenant: str = DEFAULT_TENANT,
        session: AnySession | None = None,
    ) -> int | None:
        """Append an event to a named stream, and return its seq."""
        return streams.publish(self._target(tenant), name, data, type, session)

    def publish_many(
        self,
        name: str,
        events: Iterable[Mapping[str, Any]],
        *,
        tenant: str = DEFAULT_TENANT,
        session: AnySession | None = None,
    ) -> range | None:
        """Append events like `{"type": ..., "data": ...}`, all or none, and return their seqs."""
        return streams.publish_many(self._target(tenant), name, events, session)

    def broadcast(
        self,
        names: Iterable[str],
        data: Any,
        type: str = "message",
        *,
        tenant: str = DEFAULT_TENANT,
        session: AnySession | None = None,
    ) -> dict[str, int] | None:
        """Append one event to each of several streams, all or none, and return its seq in each."""
        return streams.broadcast(self._target(tenant), names, data, type, session)

    def close(
        self, name: str, *, tenant: str = DEFAULT_TENANT, session: AnySession | None = None
    ) -> None:
        """End a named stream, even one that was never written. Its readers get `stream.end`."""
        streams.close(self._target(tenant), name, session)

    def limit(
        self,
        name: str,
        *,
        max_events: int | None = None,
        max_age_seconds: int | None = None,
        tenant: str = DEFAULT_TENANT,
    ) -> None:
        """Set how much a named stream keeps. A limit that is left out is lifted."""
        target = self._target(tenant)
        streams.limit(target, name, max_events=max_events, max_age_seconds=max_age_seconds)

    def delete(self, name: str, *, tenant: str = DEFAULT_TENANT) -> None:
        """End a named stream, and remove its events. Its name can be written again."""
        streams.delete(self._target(tenant), name)

    def read(
        self,
        name: str,
        *,
        since_seq: int | None = None,
        last: int | None = None,
        types: Iterable[str] | None = None,
        limit: int = 1000,
        tenant: str = DEFAULT_TENANT,
    ) -> list[StreamEvent]:
        """A named stream's events, oldest first."""
        start = streams.start_at(since_seq, last, types)
        return streams.read(self._target(tenant), name, start, limit)

    # Readers

    def stream(
        self,
        name: str | Iterable[str],
        *,
        since_seq: int | None = None,
        last: int | None = None,
        types: Iterable[str] | None = None,
        tenant: str = DEFAULT_TENANT,
        frames: StreamFrames | None = None,
        reader: str | None = None,
    ) -> Response:
        """A response that follows a named stream, or a list of them. `Last-Event-ID` resumes it."""
        return Responses(tenant, reader, self._memory).stream(name, since_seq, last, types, frames)

    def stream_run(
        self,
        request_id: str,
        *,
        since_seq: int = 0,
        tenant: str = DEFAULT_TENANT,
        reader: str | None = None,
    ) -> Response:
        """A response that follows a run. `Last-Event-ID` resumes it."""
        return Responses(tenant, reader, self._memory).run(request_id, since_seq)

    def stream_log(
        self,
        task: str,
        run_id: str,
        *,
        from_line: int = -1000,
        replay_limit: int = 5000,
        tenant: str = DEFAULT_TENANT,
        reader: str | None = None,
    ) -> Response:
        """A response that follows a log. A negative `from_line` counts from the end."""
        return Responses(tenant, reader, self._memory).log(task, run_id, from_line, replay_limit)

    def disconnect(self, reader: str, *, tenant: str = DEFAULT_TENANT) -> None:
        """End, within 2 s and on every worker, the open responses that were given this `reader`."""
        self._target(tenant).disconnect(reader_key(tenant, reader))

    # Runs and logs

    def agent(
        self,
        name: str,
        *,
        tenants: Iterable[str] | None = None,
        resumable: bool = False,
        thread: bool = False,
    ) -> Callable[[F], F]:
        """Register a generator, plain or async, as an agent: for every tenant, or for those named.

        A `resumable` one is called again if its worker leaves or dies. `thread` gives a plain one a
        real thread, for a library that starts an asyncio loop or blocks in C.
        """

        def register(function: F) -> F:
            agent = Agent(
                function, None if tenants is None else frozenset(tenants), resumable, thread
            )
            if thread and agent.is_async:
                raise SetupError(f"agent {name!r} is async, and so needs no thread=True")
            self._agents[check_agent_name(name)] = agent
            return function

        return register

    def agent_errorhandler(self, handler: H) -> H:
        """Register what turns an agent's exception, AgentFailed aside, into its run's error."""
        self._error_handlers[:] = [handler]
        return handler

    def start(
        self,
        agent: str,
        message: str | Sequence[Mapping[str, Any]],
        data: Any = None,
        queue: bool = False,
        *,
        tenant: str = DEFAULT_TENANT,
    ) -> str:
        """Start an agent in this process, or with `queue` in any worker. Returns the run's id."""
        target = self._target(tenant)
        return target.start(agent, make_input(message, data, target.to_json), queue)

    def chat_blueprint(
        self, agent: str, user: Callable[[], object], *, tenant: str = DEFAULT_TENANT
    ) -> Blueprint:
        """The routes that the AI SDK's `useChat` calls. `user()` names whose chats they serve."""
        if not callable(user):
            raise SetupError("user must be a function, such as lambda: current_user.get_id()")
        blueprint = hosts_blueprint(check_agent_name(agent), user, check_tenant(tenant))
        self._chat_blueprints.add(blueprint)
        return blueprint

    def open_run(self, *, lease_seconds: float = 300, tenant: str = DEFAULT_TENANT) -> str:
        """Open a run for `write_run`, and return its id. It fails if nobody writes for so long."""
        return tasks.open_run(self._target(tenant), lease_seconds)

    def write_run(
        self, request_id: str, *, tenant: str = DEFAULT_TENANT
    ) -> AbstractContextManager[RunWriter]:
        """A block that writes an open run. Leaving it completes the run; an exception fails it."""
        return tasks.write_run(self._target(tenant), request_id)

    def write_log(
        self, task: str, *, lease_seconds: float = LOG_LEASE_SECONDS, tenant: str = DEFAULT_TENANT
    ) -> AbstractContextManager[LogWriter]:
        """A block in which a new log of `task` is a text file. An exception is exit code 1."""
        return tasks.write_log(self._target(tenant), task, lease_seconds)

    def cancel(self, request_id: str, *, tenant: str = DEFAULT_TENANT) -> bool:
        """Cancel a run, wherever it runs. True if that ended it."""
        return tasks.cancel(self._target(tenant), request_id)

    def result(
        self, request_id: str, timeout: float | None = None, *, tenant: str = DEFAULT_TENANT
    ) -> Result:
        """Wait for a run to end. At the timeout, its state is still `running`."""
        return tasks.result(self._target(tenant), request_id, timeout)

    # Looking at it

    def console_blueprint(
        self, allow: Callable[[], object], *, tenant: str = DEFAULT_TENANT
    ) -> Blueprint:
        """The console, with no key, for the requests on which `allow()` is true."""
        if not callable(allow):
            raise SetupError("allow must be a function, such as lambda: current_user.is_admin")
        return hosted_console(allow, check_tenant(tenant))

    # Tests

    @contextmanager
    def capture(self) -> Iterator[list[Published]]:
        """Keep writes in memory, with no Postgres. The list has what named streams have got."""
        outer = self._memory
        with capturing() as self._memory:
            try:
                yield self._memory.published
            finally:
                self._memory = outer

    def _target(self, tenant: str) -> Target:
        if self._memory:
            return CapturedTarget(self._installation(), tenant, self._memory)
        return Target(self._installation(), tenant)

    def _installation(self, app: Flask | None = None) -> Installation:
        """That of the given app, or of the current one or, outside any, of the only one."""
        if app is not None or has_app_context():
            candidates = [(app or current_app).extensions.get("arbiter")]
        else:
            candidates = [each for each in self._installed if not each.ended] or [*self._installed]
        if len(candidates) == 1 and isinstance(candidates[0], Installation):
            return candidates[0]
        raise SetupError("call this inside the context of an app that init_app was given")
