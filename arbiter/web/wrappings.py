"""Unwrapping a request's body: decompressing gzip or deflate, and splitting a multipart form."""

import gzip
import io
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from werkzeug.exceptions import HTTPException
from werkzeug.http import parse_options_header
from werkzeug.sansio import multipart

from arbiter.concurrency.tasks import Pace
from arbiter.errors import Invalid, TooLarge, Unsupported

MAX_BODY_BYTES = 16 * 2**20
BODY_TOO_LARGE = "is larger than the 16 MiB that a body may be"
MAX_FILES = 100

_GZIP_MARK = b"\x1f\x8b\x08"


class Part(NamedTuple):
    """The bytes and the content type of a whole request body, or of one file of a form."""

    content: bytes
    content_type: str


def unwrap(raw: bytes, content_type: str, codings: Sequence[str]) -> list[Part]:
    """Decompress a body, and split it into its files if it is a form, within the size limit."""
    for coding in codings:
        raw = _inflate(raw, coding, MAX_BODY_BYTES)
    is_form = content_type[:10].lower() == "multipart/"
    parts, room = [], MAX_BODY_BYTES
    for part in _files(raw, content_type) if is_form else [Part(raw, content_type)]:
        if part.content.startswith(_GZIP_MARK):  # A .gz file, sent as it is.
            part = part._replace(content=_inflate(part.content, "gzip", room))
        room -= len(within(part.content, room))
        parts.append(part)
    return parts


def within(content: bytes, room: int) -> bytes:
    """Return `content`, or raise TooLarge if it is longer than `room` bytes."""
    if len(content) > room:
        raise TooLarge("body", BODY_TOO_LARGE)
    return content


def codings_in(header: str) -> list[str]:
    """Parse a Content-Encoding header into its codings, in the order in which to undo them."""
    names = [name for name in header.lower().replace(",", " ").split() if name != "identity"]
    if len(names) > 2 or not set(names) <= {"gzip", "x-gzip", "deflate"}:
        problem = f"{header[:100]!r} cannot be read; send gzip, deflate or the plain body"
        raise Unsupported("header.Content-Encoding", problem)
    return names[::-1]


class _PacedBytes(io.BytesIO):
    """A BytesIO that lets other greenlets run between reads.

    A gzip body may be a million empty members, which take seconds to read.
    """

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._pace = Pace()

    def read(self, size: int | None = -1) -> bytes:
        self._pace()
        return super().read(size)


def _inflate(raw: bytes, coding: str, room: int) -> bytes:
    """Decompress gzip or deflate, and raise TooLarge as soon as the output exceeds `room` bytes."""
    try:
        if coding != "deflate":
            return within(gzip.GzipFile(fileobj=_PacedBytes(raw)).read(room + 1), room)
        has_header = int.from_bytes(raw[:2]) % 31 == 0 and raw[:1] and raw[0] & 0x0F == 8
        inflater = zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
        content = within(inflater.decompress(raw, room + 1), room)
        if not inflater.eof or inflater.unused_data:
            raise EOFError("it is cut off, or something follows it")
    except (OSError, EOFError, zlib.error) as error:
        raise Invalid("body", f"is not valid {coding}: {error}") from None
    return content


def _files(raw: bytes, content_type: str) -> Iterator[Part]:
    """Yield the files of a multipart form, or its only field, as `curl -F 'log=<file'` sends it."""
    boundary = parse_options_header(content_type)[1].get("boundary", "")
    decoder = multipart.MultipartDecoder(boundary.encode(), max_parts=MAX_FILES)
    decoder.receive_data(raw)
    decoder.receive_data(None)
    found: list[tuple[multipart.Field | multipart.File, list[bytes]]] = []
    try:
        while not isinstance(event := decoder.next_event(), multipart.Epilogue):
            if isinstance(event, multipart.Field | multipart.File):
                found.append((event, []))
            elif isinstance(event, multipart.Data):
                found[-1][1].append(event.data)
    except HTTPException:
        raise TooLarge("body", f"holds more than the {MAX_FILES} files of a form") from None
    except ValueError:
        raise Invalid("body", "is not the multipart form that its Content-Type names") from None
    for head, pieces in found:
        if isinstance(head, multipart.Field) and len(found) > 1:
            raise Invalid(
                f"body.{str(head.name)[:100]}", "is not a file; a form may hold only files"
            )
        yield Part(b"".join(pieces), head.headers.get("Content-Type", ""))
