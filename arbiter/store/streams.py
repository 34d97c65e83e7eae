"""A stream's address and row, and the queries that load and list streams."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from arbiter.errors import Invalid, NotFound
from arbiter.postgres.database import Queryable
from arbiter.postgres.prepared import Prepared

#: How the attributes of a named stream begin once it has had a redaction.
_REDACTED = '{"redactions":'


@dataclass(frozen=True, slots=True)
class StreamRef:
    """A stream's address: tenant, kind and name. `key` is their hash, and so needs no lookup."""

    tenant: str
    kind: str
    name: str = ""
    key: str = field(init=False)

    def __post_init__(self) -> None:
        address = f"{self.tenant}/{self.kind}/{self.name}".encode(errors="surrogatepass")
        object.__setattr__(self, "key", hashlib.blake2b(address, digest_size=16).hexdigest())


class Stream(NamedTuple):
    """A snapshot of a stream's row. Times are epoch milliseconds on the database's clock."""

    ref: StreamRef
    now: int = 0
    id: int = 0
    created_at: int = 0
    #: Whether the stream exists for its users: false before the first write and after a delete.
    present: bool = False
    #: The oldest seq that can still be read. Rows below it may remain until the janitor purges
    #: them.
    first_seq: int = 1
    last_seq: int = 0
    updated_at: int = 0
    closed_at: int | None = None
    #: The dialect's own metadata about the stream, as JSON text.
    attributes: str = "{}"
    #: The group that the stream is listed under within its kind, such as a job log's task.
    folder: str = ""
    max_events: int | None = None
    max_age_seconds: int | None = None
    #: The worker that owns the stream, if any. The stream stays open while that worker's lease
    #: lasts.
    worker_id: str | None = None
    #: How often an outside producer must write to keep the stream open, if it has such a lease.
    lease_seconds: float | None = None
    #: An upper bound on the size in bytes of the stream's largest event.
    widest: int = 0
    #: Whether the janitor still has to delete event rows below `first_seq`.
    needs_purge: bool = False
    #: The seq after which compaction continues, or None if the stream needs no compaction.
    compact_after: int | None = None
    #: 0, or the floor that a restore has given it. `arbiter.restore` says what each kind does then.
    restore_floor: int = 0

    @property
    def closed(self) -> bool:
        return self.closed_at is not None

    @property
    def was_ended_by_restore(self) -> bool:
        """Whether it is a run or a log that was under way in a backup, and so lacks its end."""
        return self.closed and self.restore_floor > self.last_seq

    def hides_events(self, after: int, upto: int) -> bool:
        """Whether a reader that is moved from one cursor to another passes over events unseen.

        The cursor 0 stands for the very start, which after a restore is the floor.
        """
        return upto > after and (after, upto) != (0, self.restore_floor)

    @property
    def details(self) -> dict[str, Any]:
        """The stream's `attributes`, parsed from JSON."""
        details: dict[str, Any] = json.loads(self.attributes)
        return details

    @property
    def redactions(self) -> int:
        """How many times some of the stream's events have been redacted."""
        return _redactions_in(self.attributes)

    def with_details(self, **details: object) -> "Stream":
        return self._replace(attributes=json.dumps(self.details | details))

    def close(self) -> "Stream":
        """Return a copy of the stream that is closed as of `now`, with no owner or lease."""
        return self._replace(closed_at=self.now, worker_id=None, lease_seconds=None)

    def or_not_found(self) -> "Stream":
        """Return the stream if it exists, and raise NotFound otherwise."""
        if not self.present:
            raise NotFound(f"{self.ref.kind} not found")
        return self


#: The SELECT list for a stream's row, aliased `s`, in the order that `Stream(ref, *row)` takes.
COLUMNS = "arbiter.now_ms(), " + ", ".join(f"s.{name}" for name in Stream._fields[2:])


def row_where(column: str, value: str) -> str:
    """Build SQL, from FROM onward, that finds the one stream `s` whose `key` or `id` is `value`.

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
    """Load the streams' current rows. One that has no row comes back blank, and not `present`."""
    rows = {key: row for key, *row in db.query(_LOAD, {"keys": [ref.key for ref in refs]})}
    return [Stream(ref, *rows.get(ref.key, ())) for ref in refs]


def load_stream(db: Queryable, ref: StreamRef) -> Stream:
    return load_streams(db, [ref])[0]


def find_stream(db: Queryable, ref: StreamRef) -> Stream:
    """Load a stream's row, and raise NotFound if the stream does not exist."""
    return load_stream(db, ref).or_not_found()


def select_streams(db: Queryable, condition: str, params: Any = None) -> list[Stream]:
    """Load the streams that match `condition`: the SQL after WHERE, with the table aliased `s`."""
    sql = f"SELECT s.tenant, s.kind, s.name, {COLUMNS} FROM arbiter.streams s WHERE {condition}"
    return [Stream(StreamRef(*row[:3]), *row[3:]) for row in db.query(sql, params)]


def listed_below(tenant: str, kind: str, folder: str, below: str) -> str:
    """Build SQL, after WHERE, for a folder's streams with an id under `below`, newest first.

    The arguments are SQL. Given `folder =`, the planner may walk all streams by id and discard the
    other tenants'. Given a range, only `streams_listed` has the order.
    """
    return f"""tenant = {tenant} AND kind = {kind} AND folder BETWEEN {folder} AND {folder}
               AND present AND id < {below} ORDER BY folder DESC, id DESC"""


def page_start(db: Queryable, tenant: str, kind: str, before: str | None) -> int:
    """Find the id below which a page of a list begins. Raise Invalid if `before` is unknown."""
    if before is None:
        return 2**63 - 1
    if not (below := load_stream(db, StreamRef(tenant, kind, before)).id):
        raise Invalid("before", f"names no {kind}")
    return below


def list_streams(
    db: Queryable, tenant: str, kind: str, *, folder: str = "", before: str | None, limit: int
) -> tuple[list[Stream], bool]:
    """List one page of a tenant's streams of a kind, newest first, and say whether more follow."""
    found = select_streams(
        db,
        listed_below("%s", "%s", "%s", "%s") + " LIMIT %s",
        [tenant, kind, folder, folder, page_start(db, tenant, kind, before), limit + 1],
    )
    return found[:limit], len(found) > limit


_NEWEST_IN_FOLDER = """SELECT folder, id FROM arbiter.streams
    WHERE tenant = %(tenant)s AND kind = %(kind)s AND present {}
    ORDER BY folder DESC, id DESC LIMIT 1"""
# It steps from folder to folder in the index, and reads one stream of each.
_FOLDERS = f"""
WITH RECURSIVE newest AS (
    ({_NEWEST_IN_FOLDER.format("")})
    UNION ALL
    SELECT next.* FROM newest, LATERAL (
        {_NEWEST_IN_FOLDER.format("AND folder < newest.folder")}) AS next)
SELECT id, folder FROM newest
"""


def list_folders(db: Queryable, tenant: str, kind: str) -> list[str]:
    """List the folders that hold a tenant's streams of a kind, by newest stream first."""
    rows = db.query(_FOLDERS, {"tenant": tenant, "kind": kind})
    return [folder for _, folder in sorted(rows, reverse=True)]


def load_ends(db: Queryable, keys: list[str]) -> dict[str, tuple[int, int]]:
    """Look up each stream's last seq and count of redactions, omitting streams with no row."""
    sql = f"""SELECT key, last_seq, CASE WHEN starts_with(attributes, '{_REDACTED}') THEN attributes
                  ELSE '' END FROM arbiter.streams WHERE key = ANY(string_to_array(%s, ' '))"""
    return {key: (seq, _redactions_in(text)) for key, seq, text in db.query(sql, [" ".join(keys)])}


def _redactions_in(attributes: str) -> int:
    return int(json.loads(attributes)["redactions"]) if attributes.startswith(_REDACTED) else 0
