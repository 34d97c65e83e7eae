"""Beginning, pausing and ending a turn, which ties a run to the message that it writes."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from arbiter.conversations import tree as trees
from arbiter.conversations.branching import Place
from arbiter.conversations.conversation import finish_reason_of, turn_state
from arbiter.conversations.files import as_data_url
from arbiter.conversations.fold import NO_RESULT, Fold, error_of, result_chunk
from arbiter.conversations.history import history_of, texts_of
from arbiter.conversations.parts import Draft, Message, parts_of
from arbiter.conversations.tree import (
    FAILED,
    PAUSED,
    RUNNING,
    STOPPED,
    Node,
    Tree,
    status_of,
)
from arbiter.formats import jsontext
from arbiter.postgres.database import Database, Queryable, Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.runs.checkpoints import rows_kept, waiting_of
from arbiter.runs.inputs import RunInput
from arbiter.store.events import Page
from arbiter.store.read import read_all
from arbiter.store.streams import Stream


class Turn(NamedTuple):
    """A row of `turns`."""

    stream_id: int
    request_id: str
    conversation: int
    #: The `n` of the message that the run writes, and of the one before that.
    message: int
    parent: int
    #: That message as it was when the run began, as JSON. A new one has no parts.
    base: str
    dynamic_tools: bool

    def fold(self, run: Stream, keeps_text: bool = True) -> Fold:
        return Fold(jsontext.loads(self.base), self.dynamic_tools, run, keeps_text)

    def own_node(self, tree: Tree) -> Node | None:
        """Find the message that the run writes, unless it is stored for good."""
        node = tree.nodes.get(self.message)
        is_open = node and node.status in (RUNNING, PAUSED) and node.request_id == self.request_id
        return node if is_open else None


class Branch(NamedTuple):
    """The messages that lead to a turn, as they are stored."""

    conversation: int = 0
    #: As JSON: the turn's `base`, and the messages before that with commas between them.
    base: str = "{}"
    earlier: str | None = None
    #: The bytes of the chat's files.
    files_size: int = 0


#: From so many characters, a history is worth the time that it takes to hold it more compactly.
_LONG_HISTORY = 2**16
_COLUMNS = ", ".join(f"t.{name}" for name in Turn._fields)
_INSERT = Prepared(
    "insert_turn", f"INSERT INTO arbiter.turns VALUES ({', '.join(['%s'] * len(Turn._fields))})"
)
_CUT_SHORT = "UPDATE arbiter.turns SET finish_reason = %s WHERE stream_id = %s"
_WITH_TREES = Prepared(
    "turns_with_trees",
    f"""SELECT {_COLUMNS}, {trees.COLUMNS} FROM arbiter.turns t, LATERAL (
            SELECT * FROM arbiter.conversations WHERE id = t.conversation LIMIT 1) AS c
        WHERE t.request_id = ANY(%s::text[])""",
)
# The branch that leads to a turn, less any answer that is still being written.
_INPUT = Prepared(
    "turn_input",
    f"""SELECT request_id, conversation, base, (
            WITH RECURSIVE branch AS (
                SELECT t.parent, NULL::text AS status, NULL::text AS body, 0 AS depth
                UNION ALL SELECT m.*, depth + 1 FROM branch, LATERAL (
                    SELECT parent, status, body FROM arbiter.messages
                    WHERE conversation = t.conversation AND n = branch.parent LIMIT 1) AS m)
            SELECT string_agg(body, ',' ORDER BY depth DESC) FROM branch
            WHERE status IS DISTINCT FROM '{RUNNING}'
        ), (SELECT coalesce(sum(octet_length(content)), 0) FROM arbiter.chat_files
            WHERE conversation = t.conversation)
        FROM arbiter.turns t WHERE request_id = ANY(%s::text[])""",
)


def find_turn(db: Queryable, request_id: str) -> Turn | None:
    rows = db.query(f"SELECT {_COLUMNS} FROM arbiter.turns t WHERE request_id = %s", [request_id])
    return Turn(*rows[0]) if rows else None


def turns_with_trees(tx: Transaction, request_ids: list[str]) -> Iterator[tuple[Tree, Turn]]:
    """Load those runs that are a chat's, each with its chat."""
    known: dict[int, Tree] = {}
    for row in tx.query(_WITH_TREES, [request_ids]):
        turn = Turn(*row[: len(Turn._fields)])
        yield known.setdefault(turn.conversation, Tree.from_row(tx, row[len(turn) :])), turn


def begin_turn(tree: Tree, place: Place, stream: Stream) -> Turn:
    """Give a run that has just been opened its message, and mark the chat as running."""
    chat, request_id = tree.chat, stream.ref.name
    if place.continued:
        base = tree.load(place.continued)
        node = tree.put(place.continued._replace(status=RUNNING, request_id=request_id), base)
    else:
        base = {"id": request_id, "role": "assistant", "parts": []}
        node = tree.add(base, place.parent, RUNNING, request_id)
    ids = (stream.id, request_id, chat.id, node.n, node.parent)
    tree.tx.defer(_INSERT, list(turn := Turn(*ids, jsontext.dumps(base), chat.dynamic_tools)))
    chat.request_id, chat.running, chat.error, chat.state = request_id, True, None, "running"
    tree.retitle()
    return turn


def end_turn(tree: Tree, turn: Turn, stream: Stream, page: Page | None = None) -> None:
    """Store the message of a run that has ended or been deleted, and mark the chat as idle.

    `page` has all the run's events, if they are at hand.
    """
    node, chat, error = turn.own_node(tree), tree.chat, error_of(stream)
    chat.ever_failed |= error is not None
    if is_latest := chat.request_id == turn.request_id:
        chat.running, chat.error, chat.state = False, error, turn_state(stream)
    if not node:
        return
    fold, state = turn.fold(stream), stream.details.get("state", "canceled")
    fold.take_pages([page] if page else read_all(tree.tx, stream.ref, 0))
    if not stream.present:  # Its events are gone, and its calls must still be closed.
        fold.take(stream.with_details(state=state), "done", {})
    if parts_of(message := fold.draft.message()):
        status = {"failed": FAILED, "canceled": STOPPED}.get(state) or status_of(message)
        tree.put(node._replace(status=status), message)
    else:
        tree.remove(node)
    if reason := finish_reason_of(message):
        tree.tx.defer(_CUT_SHORT, [reason, turn.stream_id])
        chat.state = turn_state(stream, reason) if is_latest else chat.state


def pause_or_wake_turn(tree: Tree, turn: Turn, stream: Stream) -> None:
    """Store the message of a run that has paused, or mark it as running again."""
    if node := turn.own_node(tree):
        tree.chat.running, tree.chat.state = not waiting_of(stream), turn_state(stream)
        if tree.chat.running:
            tree.put(node._replace(status=RUNNING), tree.load(node))
        else:
            fold = turn.fold(stream)
            fold.take_pages(read_all(tree.tx, stream.ref, 0))
            tree.put(node._replace(status=PAUSED), fold.draft.message())


def add_late_result(tree: Tree, turn: Turn, result: dict[str, Any]) -> None:
    """Give a stopped answer's call the result that came after its end."""
    if (node := tree.nodes.get(turn.message)) and node.request_id == turn.request_id:
        draft = Draft(tree.load(node))
        if (call := draft.find_call(result["id"])) and call.get("errorText") == NO_RESULT:
            draft.add(result_chunk(call, result))
            tree.put(node, draft.message())


def fold_up_to(
    db: Queryable, turn: Turn, stream: Stream, seq: int, keeps_text: bool = False
) -> Fold:
    """Make the fold of a reader that has had a run's events up to a seq."""
    fold, reached = turn.fold(stream, keeps_text), 0
    for page in read_all(db, stream.ref, 0) if seq else ():
        for row in rows_kept([page], fold.withdrawn):
            if reached >= seq or (row.seq > seq and row.type != "text"):
                return fold
            # A row that merges deltas may reach past the seq. It leaves its part open all the same.
            fold.take(page.stream, row.type, jsontext.loads(row.data))
            reached = row.seq
    return fold


def load_branches(db: Queryable, request_ids: list[str]) -> list[Branch]:
    """Load what some turns' runs are asked: each conversation as it was when its run began."""
    found = {name: Branch(*row) for name, *row in db.query(_INPUT, [request_ids])}
    return [found.get(name, Branch()) for name in request_ids]


def turn_input(
    db: Database, call: Callable[[Callable[[], str]], str], branch: Branch, data: Any
) -> RunInput:
    """Make the input of a turn's run.

    The files are read only if the agent asks for its history. `call` does that on the right thread.
    """
    chat, base, earlier, files_size = branch
    text = ",".join(filter(None, [earlier, base if parts_of(jsontext.loads(base)) else None]))
    hook = _share_words if len(text) > _LONG_HISTORY else None
    messages: list[Message] = jsontext.to_python(f"[{text}]", hook)

    def inline(url: str) -> str:
        return call(partial(as_data_url, db, chat, url))

    history, size = partial(history_of, messages, inline), len(text) + files_size
    return RunInput(texts_of(messages), data | {"ui_messages": messages}, history, size)


def _share_words(members: dict[str, Any]) -> dict[str, Any]:
    """Keep one copy of the words that every message repeats."""
    for name in ("role", "type", "state"):
        if type(members.get(name)) is str:
            members[name] = sys.intern(members[name])
    return members
