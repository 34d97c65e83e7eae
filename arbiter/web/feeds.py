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
from arbiter.web.current import READER

#: The response header that identifies a feed. It is sent only if the request has it too.
FEED = "X-Arbiter-Feed"


def feed_header(frames: Frames, cursors: Sequence[Cursor], wanted: Filter) -> str:
    """Return the value of X-Arbiter-Feed: a hash of the streams, then a hash for sharing.

    Tabs whose second hash is equal may share a connection. It is left out if none may.
    """
    streams = _digest(sorted(cursor.stream.ref.key for cursor in cursors))
    kind, reader, grant = type(frames), request.environ.get(READER), current_grant()
    if frames.shared_as is None and not reader and not kind.__module__.startswith("arbiter."):
        return streams  # A host's frames may depend on a user of whom we know nothing.
    rules = [each and sorted(each) for each in (wanted.types, wanted.exclude, wanted.subjects)]
    return f"{streams} {_digest([reader, grant and grant.key_id, kind, frames.shared_as, rules])}"


def _digest(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=12).hexdigest()
