"""A conversation's row: how it is addressed, locked, saved and listed."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from arbiter.conversations import models  # noqa: F401  It declares the tables.
from arbiter.conversations.parts import Message
from arbiter.errors import Invalid
from arbiter.formats import jsontext
from arbiter.formats.times import rfc3339
from arbiter.postgres.database import Queryable, Transaction
from arbiter.postgres.prepared import Prepared
from arbiter.runs.checkpoints import waiting_of
from arbiter.store.streams import Stream

TITLE_CHARACTERS = 100
MAX_SEARCH_CHARACTERS = 200
SEARCHED_CHATS = 1000
CHAT_ID = r"^[^/\x00-\x1f]{1,200}$"
#: The states of a turn, and so of the chat whose latest it is.
STATES = ("running", "waiting", "completed", "cut_off", "filtered", "failed", "canceled")
#: In place of a state, it lists the chats in which any turn has failed.
EVER_FAILED = "ever_failed"

_CUT_SHORT = {"length": "cut_off", "content_filter": "filtered"}
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


@dataclass(frozen=True)
class Owner:
    """Whose chats these are: a user of a tenant's, or with no user the tenant itself."""

    tenant: str
    user: str | None

    def key(self, *chat_id: str) -> str:
        """Hash the owner, or with `chat_id` one of its chats."""
        return hashlib.sha256(json.dumps([self.tenant, self.user, *chat_id]).encode()).hexdigest()


@dataclass
class Conversation:
    """One chat. Change it only under its lock, and then `save` it."""

    id: int
    key: str
    tenant: str
    user_name: str | None
    chat_id: str
    title: str
    #: Whether somebody chose its title. Otherwise that follows its first message.
    renamed: bool
    #: The `n` of the message that ends its current branch, or 0.
    last_message: int
    #: Its latest run, or "", and whether that is still going.
    request_id: str
    running: bool
    #: What its user is told, if its latest answer has failed.
    error: str | None
    #: Which of the `STATES` its latest turn is in, and whether any of its turns has failed.
    state: str
    ever_failed: bool
    #: Whether its tool calls are `dynamic-tool` parts, as with `history="browser"`.
    dynamic_tools: bool
    #: How long it is kept after `updated_at`. None follows ARBITER_RETENTION_DAYS.
    keep_ms: int | None
    #: When a message was last added to it, in milliseconds.
    updated_at: int

    @property
    def owner(self) -> Owner:
        return Owner(self.tenant, self.user_name)

    def describe(self) -> dict[str, Any]:
        return {
            "id": self.chat_id,
            "user": self.user_name,
            "title": self.title,
            "request_id": self.request_id,
            "running": self.request_id if self.running else None,
            "state": self.state,
            "ever_failed": self.ever_failed,
            "updated_at": rfc3339(self.updated_at),
            "cursor": self.key,
        }

    def save(self, tx: Transaction, touched: bool = False) -> None:
        """Store it. `touched` says that it has a new message."""
        values = {name: _stored(name, getattr(self, name)) for name in _CHANGING}
        values |= {"id": self.id, "words": words_of(self.title), "touched": touched}
        tx.defer(_SAVE, values)


_NAMES = [field.name for field in fields(Conversation)]
_CHANGING = _NAMES[_NAMES.index("title") :]
_AS_JSON = ("user_name", "chat_id", "title", "error")
#: The SELECT list for a conversation `c`, as `from_row` takes it.
COLUMNS = ", ".join(f"c.{name}" for name in _NAMES)
_SAVE = Prepared(
    "save_conversation",
    f"""UPDATE arbiter.conversations SET {", ".join(f"{n} = %({n})s" for n in _CHANGING[:-1])},
            updated_at = CASE WHEN %(touched)s THEN arbiter.now_ms() ELSE updated_at END,
            title_words = %(words)s
        WHERE id = %(id)s""",
)
# An update that changes nothing still locks its row.
_LOCK_OR_CREATE = Prepared(
    "lock_or_create_conversation",
    """INSERT INTO arbiter.conversations (key, owner, tenant, user_name, chat_id)
       SELECT * FROM unnest(%s::text[], %s::text[], %s::text[], %s::text[], %s::text[])
       ON CONFLICT (key) DO UPDATE SET renamed = true WHERE false""",
)
_AMONG_NEWEST = f"""{{0}} AND updated_at >= coalesce((
    SELECT updated_at FROM arbiter.conversations WHERE {{0}}
    ORDER BY updated_at DESC OFFSET {SEARCHED_CHATS} LIMIT 1), 0)"""
_HAS_WORD = """ AND (strpos(title_words, %s) > 0 OR (
    SELECT true FROM arbiter.messages
    WHERE conversation = c.id AND strpos(words, %s) > 0 LIMIT 1))"""


def check_chat_id(chat_id: object, where: str) -> str:
    if not isinstance(chat_id, str) or not re.fullmatch(CHAT_ID, chat_id):
        raise Invalid(where, "must be 1 to 200 characters, with no slash or control character")
    if re.search(r"\A\.\.?\Z|[\ud800-\udfff]", chat_id):
        raise Invalid(where, "cannot be part of a URL")
    return chat_id


def finish_reason_of(answer: Message) -> str | None:
    """Say why an answer was cut short, if it was: `length` or `content_filter`."""
    metadata = answer.get("metadata")
    said = metadata.get("finishReason") if isinstance(metadata, dict) else None
    return reason if (reason := str(said).replace("-", "_")) in _CUT_SHORT else None


def turn_state(
    run: Stream | None, finish_reason: str | None = None, otherwise: str = "canceled"
) -> str:
    """Say which of the `STATES` a turn is in. One whose run is gone has ended as `otherwise`."""
    if run and waiting_of(run):
        return "waiting"
    state: str = run.details["state"] if run and run.present else otherwise
    return _CUT_SHORT[finish_reason] if finish_reason and state == "completed" else state


def as_title(text: str) -> str:
    return " ".join(text[:1000].split())[:TITLE_CHARACTERS]


def words_of(text: str) -> str:
    """Spell a text as a search compares it."""
    return _UNSTORABLE.sub("\ufffd", text.casefold())


def select(db: Queryable, condition: str, params: Any) -> list[Conversation]:
    """Load the conversations `c` that match some SQL, from WHERE onward."""
    sql = f"SELECT {COLUMNS} FROM arbiter.conversations c WHERE {condition}"
    return list(map(from_row, db.query(sql, params)))


def from_row(row: Sequence[Any]) -> Conversation:
    return Conversation(*map(_loaded, _NAMES, row))


def find(db: Queryable, key: str, lock: bool = False) -> Conversation | None:
    found = select(db, "key = %s" + " FOR NO KEY UPDATE" * lock, [key])
    return found[0] if found else None


def lock_or_create(tx: Transaction, chats: Sequence[tuple[Owner, str]]) -> list[str]:
    """Lock some chats with the next round trip, making those that are new, and return the keys."""
    rows = [
        (owner.key(name), owner.key(), owner.tenant, *map(jsontext.dumps, (owner.user, name)))
        for owner, name in chats
    ]
    tx.defer(_LOCK_OR_CREATE, list(map(list, zip(*rows, strict=True))))
    return [row[0] for row in rows]


def newest(
    db: Queryable,
    of: Owner | str,
    search: str | None,
    limit: int,
    before: Conversation | None,
    state: str | None = None,
) -> tuple[list[Conversation], bool]:
    """List one page of an owner's or a tenant's chats, the latest first, and say if more follow.

    With `search`, each of its words must be in the chat's title or in one of its messages. Of a
    tenant's chats, only the latest `SEARCHED_CHATS` are searched. `state` is one of the `STATES`,
    or `EVER_FAILED`.
    """
    params: list[Any] = [of.key() if isinstance(of, Owner) else of]
    condition = "owner = %s" if isinstance(of, Owner) else "tenant = %s"
    if state == EVER_FAILED:
        condition += " AND ever_failed"
    elif state:
        condition += " AND state = %s"
        params.append(state)
    if before:
        condition += " AND (updated_at, id) < (%s, %s)"
        params += [before.updated_at, before.id]
    words = set(words_of(search or "").split())
    if words and isinstance(of, str):
        condition, params = _AMONG_NEWEST.format(condition), params * 2
    for word in words:
        condition += _HAS_WORD
        params += [word, word]
    found = select(
        db, f"{condition} ORDER BY updated_at DESC, id DESC LIMIT %s", [*params, limit + 1]
    )
    return found[:limit], len(found) > limit


def _stored(name: str, value: Any) -> Any:
    return jsontext.dumps(value) if name in _AS_JSON else value


def _loaded(name: str, value: Any) -> Any:
    return json.loads(value) if name in _AS_JSON else value
