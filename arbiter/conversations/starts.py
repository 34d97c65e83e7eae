"""Starting turns in this process. Those that arrive together share a transaction."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from arbiter import tracing
from arbiter.agents.agent import Agent
from arbiter.concurrency.batches import BatchedCall
from arbiter.conversations.chats import Chats, Reply, Rules
from arbiter.conversations.posts import Post
from arbiter.conversations.service import Conversations
from arbiter.errors import Unavailable
from arbiter.postgres.database import LockBusy
from arbiter.runs.executor import Executor
from arbiter.runs.launcher import Launcher
from arbiter.runs.plans import run_ref
from arbiter.runtime import Runtime, Service
from arbiter.store.idempotency import Idempotency, create_once


@dataclass(frozen=True, eq=False)
class Start:
    """A post on its way to an agent."""

    chats: Chats
    post: Post
    rules: Rules
    #: The run's data, less the messages.
    data: Any
    agent_name: str
    agent: Agent
    once: Idempotency | None = None
    #: The span of its own request, since another request may be the one that stores it.
    trace_context: str | None = field(default_factory=tracing.current)

    @property
    def is_plain(self) -> bool:
        """Whether it only adds a message with no file, and so holds up no other."""
        post = self.post
        is_more = post.replaces_history or post.continued or post.attachments
        return not (is_more or self.once or self.rules.max_running)


class Starts(Service):
    """Stores posts and opens their runs. If a shared transaction fails, each tries alone."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime)
        self._executor = runtime.service(Executor)
        self._conversations = runtime.service(Conversations)
        self._together = BatchedCall(self._store_together, lambda: runtime.log.gather_seconds / 8)

    def begin(self, start: Start) -> Reply:
        """Store a post and start its run, or else find the answer that it repeats."""
        return (start.is_plain and self._together(start)) or self._store_alone(start)

    def _store_together(self, batch: list[Start]) -> list[Reply | None]:
        """Return each start's reply, or None if it must go alone."""
        # A second post to one chat must see what the first has done.
        starts = list({(s.chats.owner, s.post.chat_id): s for s in reversed(batch)}.values())
        try:
            with self._executor.launching(shared=True) as launcher:
                replies = dict(zip(starts, self._send(launcher, starts), strict=True))
        except Exception as error:
            if isinstance(error, Unavailable) and not isinstance(error, LockBusy):
                raise  # The commit may have happened, so only a client may try again.
            replies = {}  # Alone, each meets its own fault and reports it.
        return list(map(replies.get, batch))

    def _store_alone(self, start: Start) -> Reply:
        replies: list[Reply] = []

        def send() -> str | int:
            start.chats.lock_if_limited(launcher.tx, start.rules)
            replies.extend(self._send(launcher, [start]))
            return replies[0].answer

        with self._executor.launching() as launcher:
            answer = create_once(launcher.tx, start.once, send)
            return replies[0] if replies else start.chats.reply(launcher.tx, start.post, answer)

    def _send(self, launcher: Launcher, starts: list[Start]) -> list[Reply]:
        wanted = [(s.chats.owner, s.post.chat_id, run_ref(s.chats.owner.tenant)) for s in starts]
        opened, replies = self._conversations.open_for_turns(launcher.tx, wanted), []
        for start, (tree, blank) in zip(starts, opened, strict=True):
            open_run = partial(launcher.open, start.agent_name, start.agent)
            with tracing.within(start.trace_context):
                reply = start.chats.send(tree, blank, start.post, start.rules, start.data, open_run)
            replies.append(replace(reply, first_page=launcher.openings.get(blank.id)))
        return replies
