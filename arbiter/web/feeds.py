"""The X-Arbiter-Feed header, which tells the browser module what a response streams.

The module checks it before it trusts a saved cursor, or shares another tab's connection.
"""

import hashlib
from collections.abc import Sequence

from flask import request

from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames
from arbiter.store.events import Filter
from arbiter.web.auth import current_grant
from arbiter.web.current import LIST, READER

#: The response header that identifies a feed. It is sent only if the request has it too.
FEED = "X-Arbiter-Feed"

#: The query parameters that say only where a reader begins, or that let it in.
_NOT_CONTENT = frozenset({"since_seq", "last", "last_event_id", "from", "ticket"})


def is_from_module() -> bool:
    """Whether the browser module sent this request.

    Its tabs compare ids to share a connection, so one that begins at a cursor of the URL's needs
    that cursor as an opening id.
    """
    return FEED in request.headers


def feed_header(
    frames: Frames, cursors: Sequence[Cursor], wanted: Filter, viewer: str | None
) -> str:
    """Return the value of X-Arbiter-Feed: hashes of the streams, for sharing, and of the start.

    Tabs whose second hash is equal may share a connection, whatever their URLs' queries. The third
    tells them whether they begin at the same place. Both are left out if no tabs may share. A
    fourth, of the reader's name, says that the cursor outlives a change of the streams.
    """
    streams = _digest(sorted(cursor.stream.ref.key for cursor in cursors))
    kind, reader, grant = type(frames), request.environ.get(READER), current_grant()
    if frames.shared_as is None and not reader and not kind.__module__.startswith("arbiter."):
        return streams  # A host's frames may depend on a user of whom we know nothing.
    rules = [each and sorted(each) for each in (wanted.types, wanted.exclude, wanted.subjects)]
    sharing = [reader, grant and grant.key_id, kind, frames.shared_as, rules, _url_content(frames)]
    start = [(cursor.after, cursor.waiting) for cursor in cursors]
    hashes = [streams, _digest([*sharing, viewer] if viewer else sharing), _digest(start)]
    return " ".join([*hashes, _digest(reader)] if reader and LIST in request.environ else hashes)


def _url_content(frames: Frames) -> object:
    """Return the parts of the URL that may change what a reader is sent after a given id."""
    if frames.shared_as is not None:
        return request.args.get("replay_limit")  # A log's reader skips lines beyond it.
    return request.path, sorted(arg for arg in request.args.lists() if arg[0] not in _NOT_CONTENT)


def _digest(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=12).hexdigest()
