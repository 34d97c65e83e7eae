"""A chat as its operator sees it: the messages of every branch, and every run that has answered.

A run that fails before its first word leaves no message, and a message outlives its run. So an
entry of a transcript has a message, a run, or both.
"""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from arbiter.conversations.conversation import finish_reason_of, turn_state
from arbiter.conversations.parts import Message, parts_of
from arbiter.conversations.tree import FAILED, STOPPED, Node, Tree
from arbiter.errors import Invalid
from arbiter.formats import jsontext
from arbiter.postgres.database import Queryable
from arbiter.runs.inputs import text_of
from arbiter.runs.plans import run_ref
from arbiter.runs.records import describe_request
from arbiter.store.streams import Stream, load_streams

TEXT_CHARACTERS = 20_000

# A deleted run keeps its row of `turns` for as long as its stream's tombstone stays.
_RUNS = """
SELECT stream_id, message, parent, request_id FROM arbiter.turns t
WHERE conversation = %s AND (SELECT present FROM arbiter.streams WHERE id = t.stream_id)
"""
_CHATS_OF_RUNS = """
SELECT t.request_id, finish_reason, chat_id, user_name, title FROM arbiter.turns t, LATERAL (
    SELECT * FROM arbiter.conversations WHERE id = t.conversation LIMIT 1) AS c
WHERE t.request_id = ANY(%s::text[])
"""
#: How an answer ended, by its message's status, once its run is gone.
_ENDINGS: dict[str | None, str] = {FAILED: "failed", STOPPED: "canceled"}


class _Entry(NamedTuple):
    #: The `n` of its message, or of the one that its run was to write.
    n: int
    parent: int
    node: Node | None
    request_id: str | None

    @property
    def id(self) -> str:
        return self.request_id or str(self.n)


def transcript(tree: Tree, limit: int, before: str | None) -> tuple[list[dict[str, Any]], bool]:
    """Describe one page of a chat's entries, the newest first, and say whether more follow."""
    entries = _entries(tree)
    if before is not None:
        if before not in (ids := [entry.id for entry in entries]):
            raise Invalid("before", "names no turn of this chat")
        entries = entries[: ids.index(before)]
    page, current = entries[::-1][:limit], {0, *(node.n for node in tree.branch())}
    refs = [run_ref(tree.chat.tenant, entry.request_id) for entry in page if entry.request_id]
    runs = {run.ref.name: run for run in load_streams(tree.tx, refs) if run.present}
    requests = describe_with_chats(tree.tx, runs.values())
    bodies = iter(tree.bodies([entry.node for entry in page if entry.node]))
    described = []
    for entry in page:
        message = jsontext.loads(next(bodies)) if entry.node else {}
        request, state = requests.get(entry.id), None
        if entry.request_id:
            reason = request["finish_reason"] if request else finish_reason_of(message)
            ending = _ENDINGS.get(entry.node and entry.node.status, "completed")
            state = turn_state(runs.get(entry.id), reason, ending)
        replaced = (entry.n if entry.node else entry.parent) not in current
        turn = {"id": entry.id, "replaced": replaced, "state": state, "request": request}
        described.append(turn | _summary(message))
    return described, len(entries) > limit


def describe_with_chats(db: Queryable, runs: Iterable[Stream]) -> dict[str, dict[str, Any]]:
    """Describe some runs by their ids, and name the chat and the user of each that has them."""
    described = {run.ref.name: describe_request(run) for run in runs}
    for name, reason, *chat in db.query(_CHATS_OF_RUNS, [list(described)]):
        named = dict(zip(("id", "user", "title"), map(json.loads, chat), strict=True))
        described[name] |= {"chat": named, "finish_reason": reason}
    return described


def _entries(tree: Tree) -> list[_Entry]:
    """List a chat's entries, the oldest first."""
    messages = [_Entry(m.n, m.parent, m, m.request_id) for m in tree.nodes.values()]
    writers = {entry.request_id for entry in messages}
    runs = sorted(tree.tx.query(_RUNS, [tree.chat.id]))
    others = [_Entry(n, parent, None, name) for _, n, parent, name in runs if name not in writers]
    # The `n` of an answer that came to nothing passes to the next message, so its run goes first.
    return sorted(others + messages, key=lambda entry: entry.n)


def _summary(message: Message) -> dict[str, Any]:
    """Cut a message down to its text, and to the names of its other parts, which may be files."""
    parts, names = parts_of(message), ("type", "toolName", "state", "filename")
    return {
        "role": message.get("role", "assistant"),
        "text": text_of(parts)[:TEXT_CHARACTERS],
        "parts": [
            {name: part[name] for name in names if isinstance(part.get(name), str)}
            for part in parts
            if part.get("type") not in ("text", "step-start")
        ],
    }
