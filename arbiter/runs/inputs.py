"""A run's input: its messages and data. It is stored, so any process can run or resume the run."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, Column, ForeignKey, Table, Text

from arbiter.errors import Invalid, TooLarge
from arbiter.formats import jsontext
from arbiter.formats.jsontext import Convert
from arbiter.postgres.database import Queryable, Transaction
from arbiter.postgres.models import metadata
from arbiter.postgres.prepared import Prepared
from arbiter.store.models import streams

MAX_MESSAGES = 10_000
#: The longest JSON input of a run. A chat's holds its text twice: for the model, and for the page.
MAX_INPUT_CHARACTERS = 40 * 2**20

run_inputs = Table(
    "run_inputs",
    metadata,
    Column("stream_id", BigInteger, ForeignKey(streams.c.id, ondelete="CASCADE"), primary_key=True),
    Column("input", Text, nullable=False),
)


_SAVE = Prepared("save_input", "INSERT INTO arbiter.run_inputs VALUES (%s, %s)")


class RunInput(NamedTuple):
    """What a run is asked, as its agent gets it."""

    messages: list[Any]
    data: Any
    #: Makes `run.history`, if that is not just the messages.
    history: Callable[[], list[Any]] | None = None
    #: Roughly how many bytes all that takes.
    size: int = 0


def deferred_input(loader: str, data: Any) -> str:
    """Make the stored input of a run whose messages are kept elsewhere, and loaded by name."""
    return jsontext.dumps({"messages": [], "data": data, "loader": loader})


def is_deferred(input_json: str) -> bool:
    """Whether a stored input is a `deferred_input`, without parsing it. Others have messages."""
    return input_json.startswith('{"messages":[],')


def make_input(
    message: Any, data: Any = None, convert: Convert | None = None, where: str = "message"
) -> str:
    """Validate a run's input, a string or a list of messages, and return it as JSON text.

    The text is an object with the members `messages` and `data`.
    """
    messages = [{"role": "user", "content": message}] if isinstance(message, str) else message
    if not isinstance(messages, list | tuple) or not messages:
        raise Invalid(where, 'must be a string, or a list of {"role": ..., "content": ...}')
    check_length(len(messages), where)
    for index, each in enumerate(messages):
        if not isinstance(each, Mapping) or not isinstance(each.get("role"), str):
            raise Invalid(f"{where}[{index}].role", "must be a string like 'user'")
        # The content is None in an assistant's message that only calls tools.
        if not isinstance(jsontext.to_check(each.get("content", 0)), str | list | None):
            raise Invalid(f"{where}[{index}].content", "must be a string, or a list of parts")
    try:
        text = jsontext.dumps({"messages": list(map(dict, messages)), "data": data}, convert)
    except (TypeError, ValueError, RecursionError) as error:
        raise Invalid("data", str(error)) from None
    if len(text) > MAX_INPUT_CHARACTERS:
        raise TooLarge(where, "is, with its data, larger than the 40 MiB that an input may be")
    return text


def check_length(count: int, where: str) -> None:
    """Raise TooLarge if `count` is more messages than a conversation may hold."""
    if count > MAX_MESSAGES:
        raise TooLarge(where, f"holds more than the {MAX_MESSAGES:,} messages of a conversation")


def text_of(content: Any) -> str:
    """Return the text of a message's content, which is a string or a list of parts."""
    if not isinstance(content, list):
        return content if isinstance(content, str) else ""
    parts = [part for part in content if isinstance(part, dict) and part.get("type") == "text"]
    return "\n".join([part["text"] for part in parts if isinstance(part.get("text"), str)])


def last_user_text(messages: list[Any]) -> str:
    return next((text_of(m["content"]) for m in reversed(messages) if m["role"] == "user"), "")


def save_input(tx: Transaction, stream_id: int, text: str) -> None:
    tx.defer(_SAVE, [stream_id, text])


def load_input(db: Queryable, stream_id: int) -> str | None:
    rows = db.query("SELECT input FROM arbiter.run_inputs WHERE stream_id = %s", [stream_id])
    return str(rows[0][0]) if rows else None


def forget_input(tx: Transaction, stream_id: int) -> None:
    tx.defer("DELETE FROM arbiter.run_inputs WHERE stream_id = %s", [stream_id])
