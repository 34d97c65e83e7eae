"""API keys: creating, revoking and authenticating them."""

import hashlib
import secrets
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from enum import StrEnum

from sqlalchemy import func, select

from arbiter.access.models import Key
from arbiter.concurrency.semaphore import FairSemaphore
from arbiter.errors import Invalid, NotFound, Unauthorized
from arbiter.postgres.database import BUSY, POOL_WAIT_SECONDS, Database, Transaction
from arbiter.settings import TENANT
from arbiter.store.hints import notify_sql

DEFAULT_TENANT = "default"
DEFAULT_MAX_STREAMS = 1000
#: The hint key, sent by NOTIFY when an API key is revoked, that makes every worker clear its cache.
REVOCATION = "revocation"
CACHE_SECONDS = 2.0
CACHE_KEYS = 10_000


class Scope(StrEnum):
    """A permission that an API key can have. Pass one to `requires` to protect a view."""

    #: Allows reading events, runs and lists, and issuing tickets.
    EVENTS_READ = "events:read"
    #: Allows opening, appending to, ending and deleting streams, and cancelling runs.
    EVENTS_WRITE = "events:write"
    #: Allows starting and cancelling agents' runs, and changing schedules.
    AGENTS_RUN = "agents:run"
    #: Allows creating and deactivating webhook subscriptions, together with `events:read`.
    WEBHOOKS_WRITE = "webhooks:write"
    #: Allows reading `/metrics`, which covers all tenants.
    METRICS_READ = "metrics:read"


@dataclass(frozen=True, slots=True)
class Grant:
    """What an authenticated request may do: its key's tenant, scopes and limits."""

    key_id: str
    tenant: str
    scopes: frozenset[str]
    #: How many streaming connections the key may have open at once. 0 means no limit.
    max_streams: int
    #: When the grant expires, in epoch seconds, if it comes from a ticket.
    expires_at: float | None = None


def check_tenant(tenant: str) -> str:
    if not isinstance(tenant, str) or not TENANT.match(tenant):
        raise Invalid("tenant", "must be 1 to 100 letters, digits or . _ : @ -")
    return tenant


def create_key(
    tx: Transaction,
    tenant: str = DEFAULT_TENANT,
    scopes: Iterable[str] = tuple(Scope),
    max_streams: int = DEFAULT_MAX_STREAMS,
) -> str:
    """Create an API key and return its token. Only a hash is stored, so it is never seen again."""
    names = sorted(set(map(str, scopes)))
    if not names or not set(names) <= set(Scope):
        raise Invalid("scopes", f"must be some of {', '.join(Scope)}")
    token = f"atr_{secrets.token_hex(24)}"
    tx.orm.add(
        Key(
            id=f"key_{secrets.token_hex(6)}",
            token_hash=_hash(token),
            tenant=check_tenant(tenant),
            scopes=names,
            max_streams=max_streams,
        )
    )
    return token


def list_keys(tx: Transaction) -> list[Key]:
    return list(tx.orm.scalars(select(Key).order_by(Key.created_at)))


def revoke_key(tx: Transaction, key_id: str) -> None:
    """Revoke an API key, and notify every worker to clear its key cache."""
    if (key := tx.orm.get(Key, key_id)) is None:
        raise NotFound("no key has that id; `arbiter keys list` shows them")
    key.revoked_at = key.revoked_at or func.now()
    tx.defer(*notify_sql({REVOCATION: 0}))


class Keyring:
    """Authenticates API keys through a short-lived cache, so a request seldom needs a query."""

    def __init__(self, db: Database) -> None:
        self._db = db
        self._known: dict[str, tuple[Grant, float]] = {}
        self._lookups = FairSemaphore(2)

    def by_token(self, token: str) -> Grant:
        return self._find("token_hash", _hash(token))

    def by_id(self, key_id: str) -> Grant:
        return self._find("id", key_id)

    def forget(self) -> None:
        """Clear the cache of keys, so that a revocation takes effect at once."""
        self._known = {}

    def revoked_among(self, key_ids: Collection[str]) -> set[str]:
        sql = "SELECT id FROM arbiter.keys WHERE id = ANY(%s) AND revoked_at IS NOT NULL"
        return {key_id for (key_id,) in self._db.query(sql, [list(key_ids)])}

    def _find(self, column: str, value: str) -> Grant:
        if grant := self._cached(value):
            return grant
        # Two at a time, so that many requests with one key find it cached by the first of them.
        with self._lookups.hold(POOL_WAIT_SECONDS, BUSY):
            return self._cached(value) or self._look_up(column, value)

    def _cached(self, value: str) -> Grant | None:
        grant, until = self._known.get(value, (None, 0.0))
        return grant if time.monotonic() < until else None

    def _look_up(self, column: str, value: str) -> Grant:
        now = time.monotonic()
        known = self._known  # An answer from before a `forget` goes into the forgotten cache.
        rows = self._db.query(
            f"""SELECT id, tenant, scopes, max_streams FROM arbiter.keys
                WHERE {column} = %s AND revoked_at IS NULL""",
            [value],
        )
        if not rows:
            raise Unauthorized("the key is unknown or revoked")
        key_id, tenant, scopes, max_streams = rows[0]
        grant = Grant(key_id, tenant, frozenset(scopes), max_streams)
        if len(known) >= CACHE_KEYS:
            known.clear()
        known[value] = (grant, now + CACHE_SECONDS)
        return grant


def _hash(token: str) -> str:
    # A token is 192 random bits, so a slow hash would add nothing.
    return hashlib.sha256(token.encode()).hexdigest()
