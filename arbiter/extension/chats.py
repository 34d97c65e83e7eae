"""A host's own use of its users' chats."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from arbiter.access.users import user_name
from arbiter.agents.registry import find_agent
from arbiter.conversations.chats import Chats, OpenRun, Rules, text_message
from arbiter.conversations.conversation import MAX_SEARCH_CHARACTERS, Owner, check_chat_id
from arbiter.conversations.parts import Message
from arbiter.conversations.posts import Post, check_size
from arbiter.conversations.service import Conversations
from arbiter.errors import Invalid, NotFound
from arbiter.extension.target import Target
from arbiter.formats import jsontext
from arbiter.formats.checks import payload
from arbiter.formats.jsontext import to_python
from arbiter.host_sessions import AnySession, work_with
from arbiter.postgres.database import Transaction
from arbiter.runs.executor import Executor
from arbiter.runs.launcher import queue_run
from arbiter.runs.lifecycle import Runs
from arbiter.runs.plans import run_ref
from arbiter.runtime import Runtime

T = TypeVar("T")


def owner_of(target: Target, user: object) -> Owner:
    """Name the user that a host means, or raise Invalid."""
    try:
        if name := user_name(user):
            return Owner(target.tenant, name)
    except TypeError:
        pass
    raise Invalid("user", "must be a str, an int or a UUID that names one user")


def list_chats(
    target: Target, user: object, search: str | None, limit: int, before: str | None
) -> list[dict[str, Any]]:
    owner = owner_of(target, user)
    if not isinstance(limit, int) or not 1 <= limit <= 1000:
        raise Invalid("limit", "must be a whole number from 1 to 1000")
    if search is not None and (not isinstance(search, str) or len(search) > MAX_SEARCH_CHARACTERS):
        raise Invalid("search", f"must be a string of at most {MAX_SEARCH_CHARACTERS} characters")
    found, _ = target.on_runtime(lambda runtime: Chats(runtime, owner).index(search, limit, before))
    return [chat.describe() for chat in found]


class Chat:
    """One chat of one user's, as `Arbiter.chat` gives it. It need not exist yet.

    Each change shows at once in the user's open windows. With `session=`, it happens when that
    session commits, or not at all. The session must be on Arbiter's own database.
    """

    def __init__(self, target: Target, user: object, chat_id: str) -> None:
        self._target, self._owner = target, owner_of(target, user)
        self._id = check_chat_id(chat_id, "chat_id")

    def messages(self) -> list[dict[str, Any]]:
        """Read the chat's current branch.

        :return: The AI SDK's messages, as `GET /{id}` has them. A missing chat has none.
        """
        try:
            return list(map(to_python, self._call(lambda chats: chats.show(self._id))[1]))
        except NotFound:
            return []

    def add(
        self,
        text: str,
        role: str = "assistant",
        metadata: Any = None,
        session: AnySession | None = None,
    ) -> str:
        """Write a message into the chat, after its last. No agent is started.

        :param text: The message's text.
        :param role: `"assistant"` or `"user"`.
        :param metadata: Any JSON, which the page gets as the message's `metadata`.
        :param session: A SQLAlchemy session or connection whose commit stores the message.
        :return: The message's id.
        :raises Invalid: If the text is empty or over 1 MiB, or the role or the metadata is wrong.
        :raises SetupError: If the session is on another database.
        """
        if role not in ("assistant", "user"):
            raise Invalid("role", 'must be "assistant" or "user"')
        kept = jsontext.loads(payload(metadata, "metadata", self._target.to_json))
        message = self._message(role, text, kept)

        def add(runtime: Runtime, tx: Transaction) -> None:
            Chats(runtime, self._owner).add(tx, self._id, message)

        def alone(runtime: Runtime) -> None:
            with runtime.db.transaction() as tx:
                add(runtime, tx)

        self._write(session, add, alone)
        return str(message["id"])

    def send(self, agent: str, text: str, session: AnySession | None = None) -> str:
        """Send a message as if the user had, and start an agent on it. An answer under way stops.

        :param agent: The name of the agent that answers. With `session`, its run is queued for any
            process that has it. Otherwise it starts as with `Arbiter.start`.
        :param text: The message's text.
        :param session: A SQLAlchemy session or connection whose commit sends the message.
        :return: The request id of the answer's run.
        :raises Invalid: If the text is empty or over 1 MiB.
        :raises NotFound: If there is no such agent.
        :raises SetupError: If the session is on another database.
        """
        post, tenant = Post(self._id, [self._message("user", text)]), self._owner.tenant
        data: dict[str, Any] = {"user": self._owner.user, "chat_id": self._id, "body": {}}
        found = self._target.on_runtime(lambda r: find_agent(r.installation.agents, agent, tenant))
        ref = run_ref(tenant)

        def send(runtime: Runtime, tx: Transaction, open_run: OpenRun) -> None:
            wanted = [(self._owner, self._id, ref)]
            [(tree, blank)] = runtime.service(Conversations).open_for_turns(tx, wanted)
            Chats(runtime, self._owner).send(tree, blank, post, Rules(), data, open_run)

        def queue(runtime: Runtime, tx: Transaction) -> None:
            send(runtime, tx, partial(queue_run, runtime.service(Runs), tx, agent))

        def alone(runtime: Runtime) -> None:
            runtime.service(Executor).check_room()
            with runtime.service(Executor).launching() as launcher:
                send(runtime, launcher.tx, partial(launcher.open, agent, found))

        self._target.on_runtime(lambda runtime: runtime.service(Executor).take_part())
        self._write(session, queue, alone)
        return ref.name

    def rename(self, title: str) -> None:
        """Give the chat a title, which later messages do not change.

        :param title: The title. Its first 100 characters are kept, on one line.
        :raises Invalid: If the title is blank or no string.
        :raises NotFound: If the chat does not exist.
        """
        if not isinstance(title, str) or not title.strip():
            raise Invalid("title", "must be a string that is not blank")
        self._call(lambda chats: chats.change(self._id, title=title))

    def delete(self) -> None:
        """Remove the chat with all its branches, files and runs. An answer under way stops.

        :raises NotFound: If the chat does not exist.
        """
        self._call(lambda chats: chats.delete(self._id))

    def _message(self, role: str, text: str, metadata: Any = None) -> Message:
        if not isinstance(text, str) or not text.strip():
            raise Invalid("text", "must be a string that is not blank")
        return check_size(text_message(role, text, metadata), "text")

    def _call(self, work: Callable[[Chats], T]) -> T:
        return self._target.on_runtime(lambda runtime: work(Chats(runtime, self._owner)))

    def _write(
        self,
        session: AnySession | None,
        in_session: Callable[[Runtime, Transaction], None],
        alone: Callable[[Runtime], None],
    ) -> None:
        self._call(lambda chats: chats.prepare(self._id))
        if session is None:
            self._target.on_runtime(alone)
        else:
            runtime = self._target.on_runtime(lambda runtime: runtime)
            work_with(session, runtime, partial(in_session, runtime), self._owner.key(self._id))
