"""What a stream is, and how streams are found."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from arbiter.errors import Invalid, NotFound
from arbiter.postgres.database import Queryable
from arbiter.postgres.prepared import Prepared


@dataclass(frozen=True, slots=True)
class StreamRef:
    """A stream's address. Its `key` is known before the stream has a row."""

    tenant: str
    kind: str
    name: str = ""
    key: str = field(init=False)

    def __post_init__(self) -> None:
        address = f"{self.tenant}/{self.kind}/{self.name}".encode(errors="surrogatepass")
        object.__setattr__(self, "key", hashlib.blake2b(address, digest_size=16).hexdigest())


class Stream(NamedTuple):
    """A stream's row at one moment. Times are milliseconds on the database's clock."""

    ref: StreamRef
    now: int = 0
    id: int = 0
    created_at: int = 0
    #: False before the first write and after a delete.
    present: bool = False
    #: Events below this are gone, though their rows may wait for the janitor.
    first_seq: int = 1
    last_seq: int = 0
    updated_at: int = 0
    closed_at: int | None = None
    #: What the dialect keeps about the stream, as JSON text.
    attributes: str = "{}"
    #: The dialect's sub-list that the stream is listed in, such as a log's task.
    folder: str = ""
    max_events: int | None = None
    max_age_seconds: int | None = None
    #: The stream stays open while this worker's lease lasts, or while an outside producer writes
    #: at least every `lease_seconds`.
    worker_id: str | None = None
    lease_seconds: float | None = None
    #: An upper bound on the bytes of any one event.
    widest: int = 0
    needs_purge: bool = False
    compact_after: int | None = None

    @property
    def closed(self) -> bool:
        return self.closed_at is not None

    @property
    def details(self) -> dict[str, Any]:
        details: dict[str, Any] = json.loads(self.attributes)
        return details

    def with_details(self, **details: object) -> "Stream":
        return self._replace(attributes=json.dumps(self.details | details))

    def close(self) -> "Stream":
        return self._replace(closed_at=self.now, worker_id=None, lease_seconds=None)

    def or_not_found(self) -> "Stream":
        if not self.present:
            raise NotFound(f"{self.ref.kind} not found")
        return self


#: `Stream(ref, *row)` is the stream of a row that was selected with these.
COLUMNS = "arbiter.now_ms(), " + ", ".join(f"s.{name}" for name in Stream._fields[2:])


def row_where(column: str, value: str) -> str:
    """SQL, from FROM onward, for the one stream `s` whose `key` or `id` is `value`.

    Each append leaves an old version of the row, and while someone holds a snapshot, as `pg_dump`
    does, none can be removed. A plain `=` would visit them all, oldest first. A range, read
    backwards, starts at the newest.
    """
    return f"""FROM arbiter.streams s WHERE s.{column} BETWEEN {value} AND {value}
               ORDER BY s.{column} DESC LIMIT 1"""


_LOAD = Prepared(
    "load_streams",
    f"""SELECT asked.key, found.* FROM unnest(%(keys)s::text[]) AS asked (key),
        LATERAL (SELECT {COLUMNS} {row_where("key", "asked.key")}) AS found""",
)


def load_streams(db: Queryable, refs: list[StreamRef]) -> list[Stream]:
    """The streams as they are now, with a blank one for each that has no row."""
    rows = {key: row for key, *row in db.query(_LOAD, {"keys": [ref.key for ref in refs]})}
    return [Stream(ref, *rows.get(ref.key, ())) for ref in refs]


def load_stream(db: Queryable, ref: StreamRef) -> Stream:
    return load_streams(db, [ref])[0]


def find_stream(db: Queryable, ref: StreamRef) -> Stream:
    return load_stream(db, ref).or_not_found()


def select_streams(db: Queryable, condition: str, params: Any = None) -> list[Stream]:
    """The streams that match `condition`, which is SQL over `s` from WHERE onward."""
    sql = f"SELECT s.tenant, s.kind, s.name, {COLUMNS} FROM arbiter.streams s WHERE {condition}"
    return [Stream(StreamRef(*row[:3]), *row[3:]) for row in db.query(sql, params)]


def list_streams(
    db: Queryable,
    tenant: str,
    kind: str,
    *,
    folder: str = "",
    prefix: str = "",
    before: str | None,
    limit: int,
) -> tuple[list[Stream], bool]:
    """One page of a list, newest first, and whether more follow."""
    below = 2**63 - 1
    if before is not None and not (below := load_stream(db, StreamRef(tenant, kind, before)).id):
        raise Invalid("before", f"names no {kind}")
    found = select_streams(
        db,
        """tenant = %s AND kind = %s AND folder = %s AND present AND id < %s
           AND starts_with(name, %s) ORDER BY id DESC LIMIT %s""",
        [tenant, kind, folder, below, prefix, limit + 1],
    )
    return found[:limit], len(found) > limit


def list_folders(db: Queryable, tenant: str, kind: str) -> list[str]:
    """The folders that hold a stream, the most recently added to first."""
    sql = """SELECT folder FROM arbiter.streams WHERE tenant = %s AND kind = %s AND present
             GROUP BY folder ORDER BY max(id) DESC"""
    return [folder for (folder,) in db.query(sql, [tenant, kind])]


def last_seqs(db: Queryable, keys: list[str]) -> dict[str, int]:
    sql = "SELECT key, last_seq FROM arbiter.streams WHERE key = ANY(string_to_array(%s, ' '))"
    return dict(db.query(sql, [" ".join(keys)]))
