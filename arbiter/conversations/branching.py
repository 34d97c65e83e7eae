"""Deciding what a post does to a conversation's tree, and doing it.

`decide` only reads, so that a post which joins an answer under way leaves that running.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from arbiter.concurrency.tasks import Pace
from arbiter.conversations.fold import closing
from arbiter.conversations.parts import (
    Draft,
    Message,
    is_call,
    is_settled,
    parts_of,
    waits_for_page,
)
from arbiter.conversations.posts import Post, with_answers
from arbiter.conversations.replay import chunks_between
from arbiter.conversations.tree import PAUSED, RUNNING, WAITING, Node, Tree, digest_of, status_of
from arbiter.errors import Conflict, Invalid
from arbiter.formats import jsontext

PASSED_OVER = "The user went on without answering this call."


class NothingNew(Conflict):
    """A post that changes nothing, from a client that lacks nothing."""

    def __init__(self) -> None:
        super().__init__(
            "the request brings no new message or answer, and there is nothing to replay"
        )


@dataclass(frozen=True)
class Place:
    """Where a run is to write: a new answer after `parent`, or more of the answer `continued`."""

    parent: int
    continued: Node | None = None


#: Stores what a post brings, and says where its answer goes.
Change = Callable[[], Place]


def decide(tree: Tree, post: Post) -> Change | Node:
    """Return the change that a post asks for, or else the stored answer that it is to be shown."""
    posted, newest = post.continued, post.newest
    if post.replaces_history:
        return _overtaken(tree, posted) or partial(replace_history, tree, post)
    same_id = [node for node in tree.with_id(newest and newest.get("id")) if node.role == "user"]
    if newest is not post.messages[-1] and same_id:
        stored: Node | None = same_id[0]  # It is an earlier message, whatever the page says of it.
    else:
        wanted = digest_of(parts_of(newest or {}))
        stored = next((n for n in same_id if digest_of(parts_of(tree.load(n))) == wanted), None)
    if newest and not stored:
        if not same_id and not post.regenerates and post.message_id and not posted:
            raise Invalid("messageId", "names no message of the user's in this chat")
        parent = same_id[0].parent if same_id else tree.chat.last_message
        return partial(_add_message, tree, post, newest, parent)
    if post.regenerates:
        return partial(Place, _regenerated_from(tree, post, stored))
    if posted and (found := tree.with_id(posted["id"])) and (node := found[0]).role == "assistant":
        answered = node == _waiting(tree) and with_answers(tree.load(node), posted)
        return partial(_continue, tree, node, answered) if answered else node
    answers = [n for n in tree.nodes.values() if stored and n.parent == stored.n and n.request_id]
    if not answers or posted:
        raise NothingNew
    return next((node for node in answers if node in tree.branch()), answers[-1])


def settle_waiting_calls(tree: Tree, posted: list[Message]) -> None:
    """Close the last answer's open calls, as the user goes on. Results in `posted` still count."""
    if node := _waiting(tree):
        message = tree.load(node)
        for twin in [each for each in posted if each.get("id") == message["id"]]:
            # A decision that comes with a new message is too late to be acted on.
            results = [part for part in parts_of(twin) if is_call(part) and is_settled(part)]
            message = with_answers(message, {"parts": results}) or message
        draft = Draft(message)
        for call in filter(waits_for_page, draft.parts):
            chunk = closing(call, PASSED_OVER)
            call["state"] = chunk["type"].removeprefix("tool-")
            call.update({"errorText": PASSED_OVER} if "errorText" in chunk else {})
        tree.put(node._replace(status=None), draft.message())


def _waiting(tree: Tree) -> Node | None:
    """Find the answer that waits for the page, if the user has said nothing since."""
    for node in reversed(tree.branch()):
        if node.role == "user" or node.status == WAITING:
            return node if node.status == WAITING else None
    return None


def _add_message(tree: Tree, post: Post, message: Message, parent: int) -> Place:
    tree.check_room(parent)
    if post.attachments:
        post.attachments.save(tree.tx, tree.chat.id)
    settle_waiting_calls(tree, post.messages)
    return Place(tree.add(message, parent).n)


def _continue(tree: Tree, node: Node, answered: Message) -> Place:
    return Place(node.parent, tree.put(node, answered))


def _regenerated_from(tree: Tree, post: Post, stored: Node | None) -> int:
    """Find the message that a new answer is to follow."""
    if named := tree.with_id(post.message_id):
        return named[0].parent if named[0].role == "assistant" else named[0].n
    # The page has cut its list after that message. An answer that stayed empty is not stored.
    last = tree.with_id(post.messages[-1].get("id"))
    if not (found := stored if post.messages[-1]["role"] == "user" else next(iter(last), stored)):
        raise Invalid("messageId", "names no message of this chat")
    return found.n


def _overtaken(tree: Tree, posted: Message | None) -> Node | None:
    """Find the stored answer if the page answers calls of it that were answered before."""
    found = tree.with_id(posted["id"]) if posted and any(map(is_call, parts_of(posted))) else []
    if not posted or not found or not (node := found[0]).request_id:
        return None
    stored = tree.load(node)
    if node.status in (RUNNING, PAUSED):
        return node if parts_of(stored) else None
    has_all = len(parts_of(stored)) >= len(parts_of(posted))
    is_behind = has_all and chunks_between(parts_of(posted), stored)
    return node if is_behind and not with_answers(stored, posted) else None


def replace_history(tree: Tree, post: Post) -> Place:
    """Make the posted list the current branch. It shares the messages that are stored already."""
    known = {(node.parent, node.digest): node for node in tree.nodes.values()}
    by_id = {(node.parent, node.message_id): node for node in tree.nodes.values()}
    parent, continued, posted, pace = 0, None, post.continued, Pace()
    for message in post.messages:
        pace()
        node = known.get((parent, digest_of(message)))
        twin = by_id.get((parent, jsontext.dumps(message.get("id")))) if not node else None
        if twin and message.get("id") and _only_adds_to(tree.load(twin), message):
            node = tree.put(twin._replace(status=twin.status and _kept(twin, message)), message)
        node = node or tree.add(message, parent, status_of(message))
        parent, continued = node.n, node if message is posted else continued
    tree.chat.last_message = parent
    # Without its id in `messageId`, the SDK's client expects a message of its own.
    if continued and posted and post.message_id == posted["id"]:
        return Place(continued.parent, continued)
    return Place(parent)


def _kept(node: Node, message: Message) -> str | None:
    return status_of(message) if node.status == WAITING else node.status


def _only_adds_to(stored: Message, posted: Message) -> bool:
    """Whether a page's copy of a message has all its words and results, so is no new version."""

    def content(message: Message, settled: set[int]) -> str:
        parts = [part for part in parts_of(message) if part.get("type") != "step-start"]
        names = ("type", "text", "url", "data", "toolCallId")
        return digest_of(
            [
                [part.get(name) for name in (*names, *("output", "errorText") * (at in settled))]
                for at, part in enumerate(parts)
            ]
        )

    own = [part for part in parts_of(stored) if part.get("type") != "step-start"]
    settled = {at for at, part in enumerate(own) if is_settled(part)}
    return stored["role"] == posted["role"] and content(stored, settled) == content(posted, settled)
