"""What the browser module must know of a response before it trusts its cursor or another tab."""

import hashlib
from collections.abc import Sequence

from flask import request

from arbiter.live.follow import Cursor
from arbiter.live.frames import Frames
from arbiter.store.events import Filter
from arbiter.web.auth import current_grant
from arbiter.web.current import READER

#: Only a request that has this header is answered with it.
FEED = "X-Arbiter-Feed"


def name_feed(frames: Frames, cursors: Sequence[Cursor], wanted: Filter) -> str:
    """A name for the streams, and then one that tabs have in common if they may share."""
    streams = _digest(sorted(cursor.stream.ref.key for cursor in cursors))
    kind, reader, grant = type(frames), request.environ.get(READER), current_grant()
    if frames.shared_as is None and not reader and not kind.__module__.startswith("arbiter."):
        return streams  # A host's frames may depend on a user of whom we know nothing.
    rules = [each and sorted(each) for each in (wanted.types, wanted.exclude, wanted.subjects)]
    return f"{streams} {_digest([reader, grant and grant.key_id, kind, frames.shared_as, rules])}"


def _digest(value: object) -> str:
    return hashlib.blake2b(ascii(value).encode(), digest_size=12).hexdigest()
