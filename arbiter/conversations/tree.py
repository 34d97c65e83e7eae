"""A conversation's messages. They form a tree: an edit or a new answer is a second child."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from arbiter.conversations.conversation import Conversation, as_title, words_of
from arbiter.conversations.parts import Message, parts_of, waits_for_page
from arbiter.errors import TooLarge
from arbiter.formats import jsontext
from arbiter.postgres.database import Queryable, Transaction
from arbiter.runs.inputs import MAX_MESSAGES, text_of

#: An answer's status while its run is going, and while it has calls that wait for the page.
RUNNING, WAITING = "running", "waiting"
#: Its status while its durable run waits for an answer.
PAUSED = "paused"
#: The statuses that a page is told.
STOPPED, FAILED = "stopped", "failed"
#: The members that `Tree.shown` adds to a message, and that a page may send back.
ADDED_MEMBERS = ("status", "version", "versions")


class Node(NamedTuple):
    """A message's place in the tree, without its content."""

    #: Its number in the conversation, from 1. As text, it is the key of this version.
    n: int
    #: The message that it follows, or 0.
    parent: int
    #: The SDK's id for it, as JSON. A browser's ids may be missing or repeated.
    message_id: str
    role: str
    status: str | None
    #: For an answer, the run that wrote to it last.
    request_id: str | None
    #: A hash of its content.
    digest: str


_NODES = f"SELECT {', '.join(Node._fields)} FROM arbiter.messages WHERE conversation = %s"
_BODIES = "SELECT n, body FROM arbiter.messages WHERE conversation = %s AND n = ANY(%s::int[])"
_PUT = f"""
INSERT INTO arbiter.messages (conversation, {", ".join(Node._fields)}, body, words)
VALUES ({", ".join(["%s"] * (len(Node._fields) + 3))}) ON CONFLICT (conversation, n) DO UPDATE SET
    status = excluded.status, request_id = excluded.request_id, digest = excluded.digest,
    body = excluded.body, words = excluded.words
"""
_REMOVE = """
DELETE FROM arbiter.messages WHERE conversation = %(id)s AND n = %(n)s;
UPDATE arbiter.messages SET parent = %(parent)s WHERE conversation = %(id)s AND parent = %(n)s;
UPDATE arbiter.turns SET parent = %(parent)s WHERE conversation = %(id)s AND parent = %(n)s
"""


def digest_of(value: object) -> str:
    """Hash a JSON value, whatever the order of its keys."""
    plain = json.loads(jsontext.dumps(value), parse_int=str, parse_float=str)
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()[:32]


def status_of(message: Message) -> str | None:
    """Say whether an answer that is not being written waits for the page."""
    return WAITING if any(map(waits_for_page, parts_of(message))) else None


class Tree:
    """One conversation's messages, as a transaction sees them. To change them, hold its lock."""

    def __init__(self, tx: Transaction, chat: Conversation) -> None:
        self.tx, self.chat = tx, chat

    @cached_property
    def nodes(self) -> dict[int, Node]:
        """Every message, the oldest first."""
        return {row[0]: Node(*row) for row in sorted(self.tx.query(_NODES, [self.chat.id]))}

    @property
    def is_busy(self) -> bool:
        """Whether the chat's latest run has yet to end, paused or not."""
        return self.chat.running or any(node.status == PAUSED for node in self.nodes.values())

    def branch(self, last: int | None = None) -> list[Node]:
        """List the messages from the first one up to `last`, by default on the current branch."""
        found, n = [], self.chat.last_message if last is None else last
        while node := self.nodes.get(n):
            found.append(node)
            n = node.parent
        return found[::-1]

    def with_id(self, message_id: object) -> list[Node]:
        """List the messages that have one of the SDK's ids: the current branch's first."""
        wanted, current = jsontext.dumps(message_id), set(self.branch())
        same = [node for node in self.nodes.values() if node.message_id == wanted]
        return [] if message_id is None else sorted(same, key=lambda n: (n not in current, -n.n))

    def latest_under(self, n: int) -> int:
        """Find the end of the branch that was last written to, among those through a message."""
        under = {n}
        for node in self.nodes.values():
            if node.parent in under:
                under.add(node.n)
        return max(under)

    def load(self, node: Node) -> Message:
        message: Message = jsontext.loads(bodies(self.tx, self.chat.id, [node])[0])
        return message

    def add(
        self,
        message: Message,
        parent: int,
        status: str | None = None,
        request_id: str | None = None,
    ) -> Node:
        """Store a new message, and make it the end of the current branch."""
        n, message_id = next(reversed(self.nodes), 0) + 1, jsontext.dumps(message.get("id"))
        self.chat.last_message = n
        return self.put(
            Node(n, parent, message_id, message["role"], status, request_id, ""), message
        )

    def put(self, node: Node, message: Message) -> Node:
        """Store a message under a node, in place of what that had."""
        node, words = node._replace(digest=digest_of(message)), words_of(text_of(parts_of(message)))
        self.tx.defer(_PUT, [self.chat.id, *node, jsontext.dumps(message), words])
        self.nodes[node.n] = node
        return node

    def remove(self, node: Node) -> None:
        """Remove an answer that came to nothing. A branch that it ended goes back to its last."""
        self.tx.defer(_REMOVE, {"id": self.chat.id, "n": node.n, "parent": node.parent})
        del self.nodes[node.n]
        for child in [each for each in self.nodes.values() if each.parent == node.n]:
            self.nodes[child.n] = child._replace(parent=node.parent)
        if self.chat.last_message == node.n:
            self.chat.last_message = self.latest_under(node.parent)

    def check_room(self, parent: int) -> None:
        if len(self.branch(parent)) >= MAX_MESSAGES:
            raise TooLarge("message", f"is past the {MAX_MESSAGES:,} messages of a conversation")

    def retitle(self) -> None:
        """Name the chat after the first words of its user's, unless it has been renamed."""
        branch = self.branch()
        first = next(
            (node for node in branch if node.role == "user"), branch[0] if branch else None
        )
        if first and not self.chat.renamed:
            self.chat.title = as_title(text_of(parts_of(self.load(first))))

    def shown(self) -> list[str]:
        """Return the current branch as a page gets it, each message as JSON text."""
        children = defaultdict(list)
        for node in self.nodes.values():
            children[node.parent].append(str(node.n))
        shown, branch = [], self.branch()
        for node, body in zip(branch, bodies(self.tx, self.chat.id, branch), strict=True):
            added: dict[str, object] = (
                {"status": node.status} if node.status in (STOPPED, FAILED) else {}
            )
            if len(versions := children[node.parent]) > 1:
                added |= {"version": str(node.n), "versions": versions}
            if node.status not in (RUNNING, PAUSED) or parts_of(json.loads(body)):
                shown.append(f"{body[:-1]},{jsontext.dumps(added)[1:]}" if added else body)
        return shown


def bodies(db: Queryable, conversation: int, nodes: Iterable[Node]) -> list[str]:
    """Load the messages of some nodes, in their order, each as JSON text."""
    numbers = [node.n for node in nodes]
    found = dict(db.query(_BODIES, [conversation, numbers]))
    return [found[n] for n in numbers]
