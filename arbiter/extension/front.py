"""The `Arbiter` class: the Flask extension, with every method that an app calls."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal, TypeVar
from weakref import WeakSet

from flask import Blueprint, Flask, Response, current_app, has_app_context
from flask_sqlalchemy import SQLAlchemy

from arbiter.access.keys import DEFAULT_TENANT, check_tenant
from arbiter.agents.agent import Agent, AgentFunction
from arbiter.agents.registry import check_agent_name
from arbiter.api import BLUEPRINTS
from arbiter.api.chats import routes as chat_routes
from arbiter.api.chats.agui import routes as agui_routes
from arbiter.api.chats.schemas import ChatOptions
from arbiter.api.streams.frames import StreamFrames
from arbiter.client.writers import LOG_LEASE_SECONDS, LogWriter, RunWriter
from arbiter.console.hosted import hosted_console
from arbiter.conversations.chats import Chats
from arbiter.errors import SetupError
from arbiter.extension import streams, tasks
from arbiter.extension.capturing import Captured, CapturedLog, CapturedTarget, capturing
from arbiter.extension.chats import Chat, list_chats, owner_of
from arbiter.extension.installing import install
from arbiter.extension.responses import Responses
from arbiter.extension.streams import StreamEvent
from arbiter.extension.target import Target
from arbiter.host_sessions import AnySession
from arbiter.runs.inputs import make_input
from arbiter.runs.lifecycle import Runs
from arbiter.runs.records import Result
from arbiter.runtime import Installation

F = TypeVar("F", bound=AgentFunction)
H = TypeVar("H", bound=Callable[[Exception], str])


class Arbiter:
    """The Flask extension that publishes, serves and resumes durable event streams and runs.

    Its state is in `app.extensions`, so one object can serve several apps. If it does, call its
    methods inside an app context. A `tenant` is never read from the request.

    A write that is given a `session` is stored when that session commits, never after a rollback,
    and returns None. If the stream is closed by then, `commit()` raises. On a database other than
    Arbiter's this is not atomic: the write follows the commit, and a failure is only logged.

    A method that returns a response turns its own errors into one. The others raise ArbiterError,
    whose subclasses are in `arbiter.errors`. Besides those that each lists, they raise Invalid for
    a malformed tenant, Unavailable while the database cannot be reached, and SetupError if they
    cannot tell which app is meant.

    :param app: The app to call `init_app` on now, if any.
    :param db: The app's Flask-SQLAlchemy extension, for `init_app`.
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
        """Arbiter's blueprints and its chats', to exempt from a CSRF check or a rate limit.

        :return: The built-in blueprints, and those that `chat_blueprint` has made.
        """
        return [*BLUEPRINTS, *self._chat_blueprints]

    def init_app(
        self,
        app: Flask,
        db: SQLAlchemy | None = None,
        url_prefix: str | None = None,
        routes: bool = True,
    ) -> None:
        """Set Arbiter up on an app. Nothing connects to the database until it is needed.

        :param app: The Flask app. Its `ARBITER_*` settings are read now.
        :param db: The app's Flask-SQLAlchemy extension, already initialised. Arbiter uses its
            Postgres, or the embedded one if it is on SQLite. Without `db` it uses `DATABASE_URL`,
            or else the embedded one. `ARBITER_DATABASE_URL` overrides all of these.
        :param url_prefix: The path to mount Arbiter's routes under, beginning with a slash.
        :param routes: Whether to mount Arbiter's routes. Every method works without them.
        :raises SetupError: If the app has Arbiter already, or an argument or a setting is invalid.
        """
        self._installed.add(
            install(app, db, url_prefix, routes, self._agents, self._error_handlers)
        )

    def shutdown(self, app: Flask | None = None) -> None:
        """End an app's open streams, background work and database connections.

        :param app: The app to shut down. By default the current one or, outside any app context,
            every app.
        :raises SetupError: If `init_app` was not called on the app.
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
        """Append an event to a named stream, creating the stream if it is new.

        :param name: The stream's name.
        :param data: The event's data. A value that JSON lacks is converted as `app.json` does it.
        :param type: The event's type. It may not begin with `stream.`.
        :param tenant: The tenant that owns the stream.
        :param session: A SQLAlchemy session or connection whose commit stores the write.
        :return: The event's seq, or None with a `session`.
        :raises Invalid: If an argument is malformed, or `data` is over 4 MiB as JSON.
        :raises Conflict: If the stream is closed.
        """
        return streams.publish(self._target(tenant), name, data, type, session)

    def publish_many(
        self,
        name: str,
        events: Iterable[Mapping[str, Any]],
        *,
        tenant: str = DEFAULT_TENANT,
        session: AnySession | None = None,
    ) -> range | None:
        """Append several events to a named stream, all or none.

        :param name: The stream's name.
        :param events: 1 to 10,000 mappings like `{"type": ..., "data": ...}`. The type defaults to
            `message`.
        :param tenant: The tenant that owns the stream.
        :param session: A SQLAlchemy session or connection whose commit stores the write.
        :return: The events' seqs, or None with a `session`.
        :raises Invalid: If an argument is malformed, or there are no events or too many.
        :raises Conflict: If the stream is closed.
        """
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
        """Append one event to each of several named streams, all or none.

        :param names: The names of up to 10,000 streams. A repeated name counts once.
        :param data: The event's data, as for `publish`.
        :param type: The event's type, as for `publish`.
        :param tenant: The tenant that owns the streams.
        :param session: A SQLAlchemy session or connection whose commit stores the write.
        :return: The event's seq in each stream, by name, or None with a `session`.
        :raises Invalid: If an argument is malformed, or the copies of `data` total over 256 MiB.
        :raises Conflict: If any of the streams is closed.
        """
        return streams.broadcast(self._target(tenant), names, data, type, session)

    def close(
        self, name: str, *, tenant: str = DEFAULT_TENANT, session: AnySession | None = None
    ) -> None:
        """End a named stream, so that its readers get `stream.end` and appends are refused.

        :param name: The stream's name. One that was never written becomes a closed stream, and one
            that is closed already stays as it is.
        :param tenant: The tenant that owns the stream.
        :param session: A SQLAlchemy session or connection whose commit stores the write.
        :raises Invalid: If the name or the session is not valid.
        """
        streams.close(self._target(tenant), name, session)

    def limit(
        self,
        name: str,
        *,
        max_events: int | None = None,
        max_age_seconds: int | None = None,
        tenant: str = DEFAULT_TENANT,
    ) -> None:
        """Set how many events a named stream keeps, and for how long.

        :param name: The stream's name. A new one is created.
        :param max_events: How many of the newest events to keep. None lifts this limit.
        :param max_age_seconds: How long to keep each event. None lifts this limit.
        :param tenant: The tenant that owns the stream.
        :raises Invalid: If the name is malformed, or a limit is not a positive integer in range.
        """
        target = self._target(tenant)
        streams.limit(target, name, max_events=max_events, max_age_seconds=max_age_seconds)

    def delete(self, name: str, *, tenant: str = DEFAULT_TENANT) -> None:
        """End a named stream, and remove its events.

        :param name: The stream's name. It can be written again, and its seqs then go on.
        :param tenant: The tenant that owns the stream.
        :raises Invalid: If the name is malformed.
        :raises NotFound: If there is no such stream.
        """
        streams.delete(self._target(tenant), name)

    def signal(
        self, name: str, data: Any, type: str = "message", *, tenant: str = DEFAULT_TENANT
    ) -> None:
        """Send a message to those who are reading a named stream now. It is not stored.

        :param name: The stream's name.
        :param data: The signal's data, as for `publish`.
        :param type: The signal's type, as for `publish`.
        :param tenant: The tenant that owns the stream.
        :raises Invalid: If an argument is malformed, or `data` is over 4 KiB as JSON.
        """
        streams.signal(self._target(tenant), name, data, type)

    def redact(self, name: str, seqs: int | Iterable[int], *, tenant: str = DEFAULT_TENANT) -> None:
        """Replace some of a named stream's events with `stream.redacted`, which has no data.

        :param name: The stream's name.
        :param seqs: The seqs of up to 10,000 events, which keep them.
        :param tenant: The tenant that owns the stream.
        :raises Invalid: If the name or a seq is malformed.
        :raises NotFound: If there is no such stream.
        :raises Conflict: If a seq is beyond the stream's last.
        """
        streams.redact(self._target(tenant), name, seqs)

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
        """Return a named stream's stored events, without waiting for new ones.

        :param name: The stream's name. One that was never written has no events.
        :param since_seq: Start after this seq. By default, start at the oldest event that is kept.
        :param last: Start this many events before the end. `since_seq` overrides it.
        :param types: Return only events of these types, and the server's own `stream.*`.
        :param limit: The most events to read. A read also stops at about 16 MiB.
        :param tenant: The tenant that owns the stream.
        :return: The events, oldest first, after a `stream.gap` if some are no longer kept.
        :raises Invalid: If an argument is malformed.
        :raises Conflict: If `since_seq` is beyond the stream's last seq.
        """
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
        viewer: dict[str, Any] | None = None,
    ) -> Response:
        """Return an SSE response that replays a named stream, and then follows it live.

        :param name: The stream's name, or a list of up to 100, which are sent as `/v1/sse` sends
            them. A list takes neither `since_seq` nor `frames`.
        :param since_seq: Start after this seq. By default, start at the oldest event that is kept.
            The request's `Last-Event-ID` overrides this and `last`.
        :param last: Start this many events before the end, so 0 sends only new ones. `since_seq`
            overrides it.
        :param types: Send only events of these types, and the server's own `stream.*`.
        :param tenant: The tenant that owns the stream.
        :param frames: The wire format, such as `TextFrames()`, new for each request. By default,
            data is sent as JSON.
        :param reader: A name, such as `user:7`, by which `disconnect` can end the response. With
            the same one, a list's cursor outlives a change of the list.
        :param viewer: What the other viewers are shown of this one, up to 1 KiB as JSON. The
            response then gets `stream.viewers`. It needs `reader`.
        :return: The response for your view to return. A refusal is an error response, not raised.
        """
        responses = Responses(tenant, reader, self._memory)
        return responses.stream(name, (since_seq, last, types), frames, viewer, self._target)

    def snapshot(
        self,
        session: AnySession,
        names: str | Iterable[str],
        *,
        reader: str | None = None,
        tenant: str = DEFAULT_TENANT,
    ) -> AbstractContextManager[str]:
        """Make a `with` block's queries see one moment, and give the streams' cursor for it.

        The block runs in a new read-only transaction, and objects loaded before it are expired.

        :param session: A SQLAlchemy session or connection on Arbiter's database.
        :param names: The name or the list that the page's feed passes to `stream`.
        :param reader: The feed's `reader`, so that the cursor outlives a change of the list.
        :param tenant: The tenant that owns the streams.
        :return: A context manager that gives the cursor, for `Last-Event-ID`, `last_event_id=` or
            the browser module's `lastEventId`.
        :raises Invalid: If a name is malformed.
        :raises SetupError: If the session is on another database, or its open transaction has done
            more than read rows, or the block commits it.
        """
        return streams.snapshot(self._target(tenant), session, names, reader)

    def viewers(self, name: str, *, tenant: str = DEFAULT_TENANT) -> list[dict[str, Any]]:
        """List who is viewing a named stream, on any worker.

        :param name: The stream's name.
        :param tenant: The tenant that owns the stream.
        :return: Each distinct `viewer` that `stream` was given, the earliest first. One stays
            listed for 5 s after their last connection.
        :raises Invalid: If the name is malformed.
        """
        return streams.viewers(self._target(tenant), name)

    def stream_run(
        self,
        request_id: str,
        *,
        since_seq: int = 0,
        tenant: str = DEFAULT_TENANT,
        reader: str | None = None,
    ) -> Response:
        """Return an SSE response that replays a run, and then follows it until it ends.

        :param request_id: The run's id.
        :param since_seq: Start after this seq. The request's `Last-Event-ID` overrides it.
        :param tenant: The tenant that owns the run.
        :param reader: A name, such as `user:7`, by which `disconnect` can end the response.
        :return: The response for your view to return. It is a 404 if there is no such run.
        """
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
        """Return an SSE response that replays a job log, and then follows it until it ends.

        :param task: The name of the log's task.
        :param run_id: The log's id, which is `log.id` in a `write_log` block.
        :param from_line: The first line to send, counted from 0, or from the end if negative. The
            request's `Last-Event-ID` overrides it.
        :param replay_limit: The most stored lines to replay, up to 50,000. A `dropped` event stands
            for the rest.
        :param tenant: The tenant that owns the log.
        :param reader: A name, such as `user:7`, by which `disconnect` can end the response.
        :return: The response for your view to return. It is a 404 if there is no such log.
        """
        return Responses(tenant, reader, self._memory).log(task, run_id, from_line, replay_limit)

    def disconnect(
        self, reader: str, *, for_good: bool = False, tenant: str = DEFAULT_TENANT
    ) -> None:
        """End the open responses of a named reader, on every worker, within 2 s.

        The browser then reconnects, and meets your login check again.

        :param reader: The `reader` that was given to `stream`, `stream_run` or `stream_log`.
        :param for_good: Also answer every later request of this reader with 401. Use it at a
            logout, with a name for that one login, since another tab may still send its cookie.
        :param tenant: The tenant that those calls were given.
        :raises Invalid: If `reader` is empty or not a string.
        """
        self._target(tenant).disconnect(reader, for_good)

    # Runs and logs

    def agent(
        self,
        name: str,
        *,
        tenants: Iterable[str] | None = None,
        resumable: bool = False,
        thread: bool = False,
        durable: bool = False,
    ) -> Callable[[F], F]:
        """Register the decorated generator, plain or async, as an agent.

        The agent is called with a `Run`, and yields strings and `Event` objects.

        :param name: The agent's name: 1 to 100 letters, digits or `. _ : -`.
        :param tenants: The tenant or tenants that may run the agent. None allows every tenant.
        :param resumable: Call the agent again if its worker leaves or dies in mid-run.
        :param thread: Run a plain agent on a real thread, for a library that starts an asyncio loop
            or blocks in C.
        :param durable: Call the agent again from its top after a crash, a deploy or a pause, and
            give it `run.step`, `run.ask` and `run.tool`, which do not repeat what is stored.
        :return: A decorator that returns its function unchanged.
        :raises Invalid: From the decorator, if the name is malformed.
        :raises SetupError: From the decorator, if `thread` is set for an async agent, or both
            `resumable` and `durable` are.
        """
        names = [tenants] if isinstance(tenants, str) else tenants
        allowed = None if names is None else frozenset(names)

        def register(function: F) -> F:
            agent = Agent(function, allowed, resumable, thread, durable)
            if resumable and durable:
                raise SetupError(f"agent {name!r} can be resumable or durable, but not both")
            if thread and agent.is_async:
                raise SetupError(f"agent {name!r} is async, and so needs no thread=True")
            self._agents[check_agent_name(name)] = agent
            return function

        return register

    def agent_errorhandler(self, handler: H) -> H:
        """Register the function that turns an agent's exception into its run's error message.

        :param handler: Takes the exception, and returns the message that readers see. It is not
            called for AgentFailed, and it replaces any earlier handler.
        :return: `handler`, so that this works as a decorator.
        """
        self._error_handlers[:] = [handler]
        return handler

    def start(
        self,
        agent: str,
        message: str | Sequence[Mapping[str, Any]],
        data: Any = None,
        queue: bool = False,
        *,
        session: AnySession | None = None,
        user: object = None,
        tenant: str = DEFAULT_TENANT,
    ) -> str:
        """Start a run of an agent in the background.

        :param agent: The agent's name.
        :param message: The user's message, or a conversation as a list of `{"role", "content"}`.
        :param data: Any JSON value, which the agent gets as `run.data`.
        :param queue: Queue the run for any worker that has room, and do not start it in this
            process. A process that runs no agents always queues.
        :param session: A SQLAlchemy session or connection on Arbiter's database. The run exists
            only if that commits, and is then queued.
        :param user: Whose run it is, for `forget`.
        :param tenant: The tenant that owns the run.
        :return: The run's id, for `stream_run`, `result` and `cancel`.
        :raises Invalid: If `message` or `data` is malformed or too large.
        :raises NotFound: If there is no such agent, or the tenant may not run it.
        :raises OverLimit: If the run is not queued, and this process has no room for another.
        """
        target = self._target(tenant)
        user_key = None if user is None else owner_of(target, user).key()
        input_json = make_input(message, data, target.to_json)
        return target.start(agent, input_json, queue, session, user_key)

    def answer(
        self,
        request_id: str,
        name: str,
        value: Any,
        session: AnySession | None = None,
        *,
        tenant: str = DEFAULT_TENANT,
    ) -> bool:
        """Answer a durable run's question, and so wake it. Only the first answer counts.

        :param request_id: The run's id.
        :param name: The question's name, as in `waiting_for`. If it has not been asked yet, the
            answer is kept for it.
        :param value: Any JSON of up to 4 MiB. For an approval, `{"approved", "reason"}`.
        :param session: A SQLAlchemy session or connection on Arbiter's database. The answer counts
            only if that commits, and until then any other waits.
        :param tenant: The tenant that owns the run.
        :return: True if this call decided it. False if it was decided or had expired before.
        :raises Invalid: If the name or the value is malformed.
        :raises NotFound: If there is no such run.
        :raises Conflict: If the run has ended or is not durable, or an approval was not asked for.
        """
        return tasks.answer(self._target(tenant), request_id, name, value, session)

    def open_run(self, *, lease_seconds: float = 300, tenant: str = DEFAULT_TENANT) -> str:
        """Open a run for a task to write with `write_run`.

        :param lease_seconds: How long the run may go without a writer before it fails, from 0.1 s
            to 7 days. It must cover the task's wait in its queue.
        :param tenant: The tenant that owns the run.
        :return: The run's id.
        :raises Invalid: If `lease_seconds` is out of range.
        """
        return tasks.open_run(self._target(tenant), lease_seconds)

    def write_run(
        self, request_id: str, *, tenant: str = DEFAULT_TENANT
    ) -> AbstractContextManager[RunWriter]:
        """Write an open run in a `with` block, which keeps the run's lease renewed.

        Leaving the block completes the run, and an exception fails it.

        :param request_id: The id that `open_run` returned.
        :param tenant: The tenant that owns the run.
        :return: A context manager that gives a `RunWriter`, with `send` and `cancelled`. If the run
            was cancelled already, `cancelled` is true from the start.
        :raises Invalid: If `request_id` is empty or not a string.
        :raises NotFound: If there is no such run, or it is deleted inside the block.
        :raises Conflict: If the run has failed or completed already, or its lease lapses.
        """
        return tasks.write_run(self._target(tenant), request_id)

    def write_log(
        self, task: str, *, lease_seconds: float = LOG_LEASE_SECONDS, tenant: str = DEFAULT_TENANT
    ) -> AbstractContextManager[LogWriter]:
        """Open a new job log, and write it as a text file in a `with` block.

        Leaving the block ends the log with exit code 0, and an exception with exit code 1.

        :param task: The name of the log's task: 1 to 100 letters, digits or `. _ -`.
        :param lease_seconds: How long after this process dies the log is marked as interrupted.
        :param tenant: The tenant that owns the log.
        :return: A context manager that gives a `LogWriter`, whose `id` is the log's.
        :raises Invalid: On entering the block, if `task` or `lease_seconds` is not valid.
        """
        return tasks.write_log(self._target(tenant), task, lease_seconds)

    def cancel(self, request_id: str, *, tenant: str = DEFAULT_TENANT) -> bool:
        """Cancel a run, whichever process is running it.

        :param request_id: The run's id.
        :param tenant: The tenant that owns the run.
        :return: True if this call ended the run. False if it had ended, or does not exist.
        :raises Invalid: If `request_id` is empty or not a string.
        """
        return tasks.cancel(self._target(tenant), request_id)

    def result(
        self, request_id: str, timeout: float | None = None, *, tenant: str = DEFAULT_TENANT
    ) -> Result:
        """Wait for a run to end, and return its outcome.

        :param request_id: The run's id.
        :param timeout: The most seconds to wait. None waits for as long as the run takes.
        :param tenant: The tenant that owns the run.
        :return: The run's state, text and error. At the timeout, the state is still `running`.
        :raises Invalid: If `request_id` is empty or not a string.
        :raises NotFound: If there is no such run.
        """
        return tasks.result(self._target(tenant), request_id, timeout)

    # Chats

    def chat_blueprint(
        self,
        agent: str,
        user: Callable[[], object],
        *,
        protocol: Literal["ai-sdk", "ag-ui"] = "ai-sdk",
        history: Literal["browser", "server"] | None = None,
        when_busy: Literal["cancel", "reject"] = "cancel",
        max_running: int | None = None,
        keep_days: float | None = None,
        data: Callable[[], Any] | None = None,
        tenant: str = DEFAULT_TENANT,
    ) -> Blueprint:
        """Build the routes that a chat page calls, behind your own login.

        :param agent: The name of the agent that answers.
        :param user: Called in each request to say whose chats it sees. It returns the user's id as
            a str, an int or a UUID, or None to answer 401.
        :param protocol: The wire: `"ai-sdk"` for `useChat`, or `"ag-ui"` for CopilotKit, TanStack
            AI and assistant-ui.
        :param history: With `"server"`, a page can only add the user's messages and answer open
            calls. With `"browser"`, the list that it sends is the conversation. That is the AI
            SDK's default. AG-UI has only `"server"`.
        :param when_busy: What a message does during an answer: `"cancel"` that, or get 409.
        :param max_running: How many answers one user may have under way. Past it, 429.
        :param keep_days: How long a chat is kept after its last message. None follows
            `ARBITER_RETENTION_DAYS`.
        :param data: Called in each request that sends. Its JSON is `run.data["host"]`.
        :param tenant: The tenant that owns the chats.
        :return: A blueprint for you to register under a `url_prefix`.
        :raises Invalid: If the agent's name is malformed.
        :raises SetupError: If any other argument is of the wrong kind.
        """
        is_agui = protocol == "ag-ui"
        kept = ("server" if is_agui else "browser") if history is None else history
        options = ChatOptions(
            check_agent_name(agent), kept, when_busy, max_running, keep_days, data, protocol
        )
        wire = (agui_routes if is_agui else chat_routes).hosts_routes(options)
        blueprint = chat_routes.hosts_blueprint(options, wire, user, check_tenant(tenant))
        self._chat_blueprints.add(blueprint)
        return blueprint

    def chat(self, user: object, chat_id: str, *, tenant: str = DEFAULT_TENANT) -> Chat:
        """Name one of a user's chats, to read it or write into it.

        :param user: The user's id, as the blueprint's `user()` gives it.
        :param chat_id: The chat's id. It need not exist yet.
        :param tenant: The tenant that owns the chat.
        :raises Invalid: If `user` names nobody, or the id is malformed.
        """
        return Chat(self._target(tenant), user, chat_id)

    def chats(
        self,
        user: object,
        search: str | None = None,
        limit: int = 100,
        before: str | None = None,
        *,
        tenant: str = DEFAULT_TENANT,
    ) -> list[dict[str, Any]]:
        """List a user's chats, the one with the latest message first.

        :param user: The user's id, as the blueprint's `user()` gives it.
        :param search: Words that must each be in a chat's title or text, in any letter case.
        :param limit: How many to list, up to 1000.
        :param before: The id of the last chat of the page before.
        :param tenant: The tenant that owns the chats.
        :return: A dict for each, as the blueprint's `GET` has it, with `id` and `title`.
        :raises Invalid: If `user` names nobody, or `before` no chat.
        """
        return list_chats(self._target(tenant), user, search, limit, before)

    def forget(self, user: object, *, tenant: str = DEFAULT_TENANT) -> None:
        """Erase all of a user's chats, files and runs. Answers under way stop.

        :param user: The user's id, as the blueprint's `user()` gives it.
        :param tenant: The tenant that owns them.
        :raises Invalid: If `user` names nobody.
        """
        owner = owner_of(target := self._target(tenant), user)
        target.on_runtime(lambda runtime: Chats(runtime, owner).forget())
        target.on_runtime(lambda runtime: runtime.service(Runs).forget(owner.key()))

    # Looking at it

    def console_blueprint(
        self, allow: Callable[[], object], *, tenant: str = DEFAULT_TENANT
    ) -> Blueprint:
        """Build the web console, behind your own access check and with no key.

        :param allow: Called in each request. A true result grants every scope of the tenant, a
            false one answers 403, and a response, such as a redirect, is sent as it is.
        :param tenant: The tenant whose data the console shows.
        :return: A blueprint for you to register under a `url_prefix`.
        :raises SetupError: If `allow` is not callable.
        """
        if not callable(allow):
            raise SetupError("allow must be a function, such as lambda: current_user.is_admin")
        return hosted_console(allow, check_tenant(tenant))

    # Tests

    @contextmanager
    def capture(self, crash_after: str | bool = False) -> Iterator[Captured]:
        """Keep writes and runs in memory during a `with` block, so that a test needs no Postgres.

        :param crash_after: The name of a step, or True for every step. Each time that one has been
            stored, its agent is stopped and called again, as after a crash.
        :return: A context manager that gives a list, to which each event that a named stream gets
            is added as a `Published`. Its `signals` and `disconnects` list those calls.
        """
        outer = self._memory
        with capturing(crash_after) as self._memory:
            try:
                yield self._memory.published
            finally:
                self._memory = outer

    def _target(self, tenant: str) -> Target:
        if self._memory:
            return CapturedTarget(self._installation(), tenant, self._memory)
        return Target(self._installation(), tenant)

    def _installation(self, app: Flask | None = None) -> Installation:
        """Return Arbiter's state for `app`, or for the current app, or else for the only app."""
        if app is not None or has_app_context():
            candidates = [(app or current_app).extensions.get("arbiter")]
        else:
            candidates = [each for each in self._installed if not each.ended] or [*self._installed]
        if len(candidates) == 1 and isinstance(candidates[0], Installation):
            return candidates[0]
        raise SetupError("call this inside the context of an app that init_app was given")
