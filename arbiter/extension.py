"""The Flask extension."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar
from weakref import WeakSet

from flask import Flask, Response, current_app, has_app_context
from flask_sqlalchemy import SQLAlchemy
from sqlalchemy.orm import Session, scoped_session

from arbiter import manage
from arbiter.access.keys import DEFAULT_TENANT, check_tenant
from arbiter.agents.agent import Agent, AgentFunction
from arbiter.agents.registry import BUILT_IN, check_agent_name, load_agents
from arbiter.api import BLUEPRINTS
from arbiter.api.runs.executor import Executor
from arbiter.api.runs.following import run_response
from arbiter.api.streams import lifecycle
from arbiter.api.streams.following import Start, of_types, stream_response
from arbiter.api.streams.frames import JsonFrames, StreamFrames
from arbiter.errors import ArbiterError, Invalid, SetupError
from arbiter.postgres.connections import Address, parse_url
from arbiter.settings import Settings
from arbiter.store.append import Plan, Write
from arbiter.store.host_transaction import append_at_commit
from arbiter.web.blueprint import mount
from arbiter.web.errors import ErrorShape, error_response
from arbiter.web.runtime import Installation, Runtime, installations

F = TypeVar("F", bound=AgentFunction)
AnySession = Session | scoped_session[Any]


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
        if "arbiter" in app.extensions:
            raise SetupError("this app has Arbiter already; give yours to create_app(arbiter=...)")
        if db is None:
            settings = Settings.load(app.config)
            address = parse_url(settings.database_url) if settings.database_url else None
        else:
            settings = Settings.load({**app.config, "DATABASE_URL": None})
            address = _address(app, db)
        agents = ChainMap(self._agents, load_agents(settings.agents), BUILT_IN)
        services = [service for blueprint in BLUEPRINTS for service in blueprint.services]
        app.extensions["arbiter"] = installation = Installation(
            app, settings, address, agents, services
        )
        installations.add(installation)
        self._installed.add(installation)
        mount(app, BLUEPRINTS, url_prefix)
        app.cli.add_command(manage.flask_commands)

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
        event = lifecycle.stream_event("event", {"type": type, "data": data})
        plan = partial(lifecycle.writing, [event], None)
        answer = self._write(name, tenant, session, plan, len(event.data))
        return int(answer["last_seq"]) if answer else None

    def close(
        self, name: str, *, tenant: str = DEFAULT_TENANT, session: AnySession | None = None
    ) -> None:
        """End a named stream. Its readers get `stream.end`."""
        self._write(name, tenant, session, lifecycle.closing)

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
        try:
            wanted = of_types([types] if isinstance(types, str) else types or ())
            start = Start(_count(since_seq, "since_seq"), _count(last, "last"), wanted)
            return stream_response(check_tenant(tenant), name, start, frames or JsonFrames())
        except ArbiterError as error:
            return error_response(error, ErrorShape.PROBLEM, streams=True)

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
        try:
            return run_response(
                check_tenant(tenant), request_id, _count(since_seq, "since_seq") or 0
            )
        except ArbiterError as error:
            return error_response(error, ErrorShape.MESSAGE, streams=True)

    def _write(
        self, name: str, tenant: str, session: AnySession | None, plan: Plan, size: int = 0
    ) -> Any:
        write = Write(
            lifecycle.stream_ref(check_tenant(tenant), name, "name"), plan, True, size=size
        )
        runtime = self._runtime()
        runtime.prepare()
        if session is None:
            return runtime.log.append(write)
        append_at_commit(session.connection(), write, runtime.settings.lease_seconds)
        return None

    def _runtime(self) -> Runtime:
        """That of the current app or, outside any, of the only one."""
        if has_app_context():
            candidates = [current_app.extensions.get("arbiter")]
        else:
            candidates = list(self._installed)
        if len(candidates) == 1 and isinstance(candidates[0], Installation):
            return candidates[0].runtime
        raise SetupError("call this inside the context of an app that init_app was given")


def _count(value: int | None, name: str) -> int | None:
    if value is not None and (not isinstance(value, int) or not 0 <= value < 2**63):
        raise Invalid(name, "must be a whole number, 0 or more")
    return value


def _address(app: Flask, db: SQLAlchemy) -> Address:
    """The host's database. Arbiter keeps its own connections to it, and never takes the host's."""
    if "sqlalchemy" not in app.extensions:
        raise SetupError("call db.init_app(app) before arbiter.init_app(app, db)")
    with app.app_context():
        url = db.engine.url
    if url.get_backend_name() != "postgresql":
        raise SetupError(
            f"Arbiter needs Postgres, and the app's database is {url.get_backend_name()}"
        )
    extra = app.config.get("SQLALCHEMY_ENGINE_OPTIONS", {}).get("connect_args", {})
    return {**parse_url(url.render_as_string(hide_password=False)), **extra}
