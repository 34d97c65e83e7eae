"""A chat's attachments. Each is stored once, and its message holds a URL in place of its bytes."""

import base64
import binascii
import hashlib
import re
from urllib.parse import unquote_to_bytes

from arbiter.errors import Invalid, NotFound, TooLarge
from arbiter.postgres.database import Queryable, Transaction

MAX_FILE_BYTES = 10 * 2**20
#: A run may read all of its chat's files into memory, for the model.
MAX_CHAT_FILE_BYTES = 100 * 2**20

MEDIA_TYPE = re.compile(r"[\w.+-]{1,100}/[\w.+*-]{1,100}", re.ASCII)
_STORED_URL = re.compile(r"(?!data:).*/files/([0-9a-f]{32})", re.S)
_SAVE = "INSERT INTO arbiter.chat_files VALUES (%s, %s, %s, %s)"
_SIZES = "SELECT name, octet_length(content) FROM arbiter.chat_files WHERE conversation = %s"
_LOAD = "SELECT media_type, content FROM arbiter.chat_files WHERE conversation = %s AND name = %s"


def parse_data_url(url: str) -> tuple[str, bytes] | None:
    """Return a data URL's media type and content, or None if it is no valid one."""
    head, comma, data = url.partition(",")
    if not (comma and head.startswith("data:")):
        return None
    try:
        is_base64 = head.endswith(";base64")
        content = base64.b64decode(data, validate=True) if is_base64 else unquote_to_bytes(data)
    except (binascii.Error, ValueError):
        return None
    return head[5:].partition(";")[0], content


class Attachments:
    """The files of one message on its way in."""

    def __init__(self, files_url: str) -> None:
        self._files_url = files_url
        #: By name: where in the message each is, its media type, and its content if that is new.
        self._found: dict[str, tuple[str, str, bytes | None]] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def take(self, url: str, media_type: str, where: str) -> str:
        """Note a file part's URL, and return the one to store."""
        if url.startswith(("http://", "https://")):
            return url
        if stored := _STORED_URL.fullmatch(url):
            name, content = stored[1], None
        elif not (parsed := parse_data_url(url)):
            raise Invalid(where, "must be a valid data URL, an http URL, or a file of this chat")
        elif len(content := parsed[1]) > MAX_FILE_BYTES:
            raise TooLarge(
                where, f"is larger than the {MAX_FILE_BYTES >> 20} MiB that a file may be"
            )
        else:
            name = hashlib.sha256(f"{media_type}\n".encode() + content).hexdigest()[:32]
        if content is not None or name not in self._found:
            # What `save` raises, the route locates in the body again.
            self._found[name] = where.removeprefix("body."), media_type, content
        return f"{self._files_url}/{name}"

    def save(self, tx: Transaction, conversation: int) -> None:
        """Store the new files. It raises for a file of another chat, or for too many."""
        sizes = dict(tx.query(_SIZES, [conversation])) if self._found else {}
        for name, (where, media_type, content) in self._found.items():
            if name in sizes:
                continue
            if content is None:
                raise Invalid(where, "names no file of this chat")
            sizes[name] = len(content)
            if sum(sizes.values()) > MAX_CHAT_FILE_BYTES:
                most = f"{MAX_CHAT_FILE_BYTES >> 20} MiB"
                raise TooLarge(
                    where, f"would take the chat's files past the {most} that they may be"
                )
            tx.defer(_SAVE, [conversation, name, media_type, content])


def load_file(db: Queryable, conversation: int, name: str) -> tuple[str, bytes]:
    """Return a file's media type and content, or raise NotFound."""
    if not (re.fullmatch("[0-9a-f]{32}", name) and (rows := db.query(_LOAD, [conversation, name]))):
        raise NotFound("file not found")
    return rows[0][0], bytes(rows[0][1])


def as_data_url(db: Queryable, conversation: int, url: str) -> str:
    """Replace the URL of one of the chat's files with its content. Any other stays as it is."""
    if not (
        (stored := _STORED_URL.fullmatch(url))
        and (rows := db.query(_LOAD, [conversation, stored[1]]))
    ):
        return url
    return f"data:{rows[0][0]};base64,{base64.b64encode(rows[0][1]).decode()}"
