"""Tickets: signed, expiring rights to read one URL, for `EventSource`, which can set no headers."""

import base64
import hashlib
import json
import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from itsdangerous import BadData, URLSafeSerializer

from arbiter.access.keys import Grant, Keyring, Scope
from arbiter.errors import Forbidden, Unauthorized
from arbiter.postgres.database import Database

Query = Mapping[str, Sequence[str]]

#: The parameters of Arbiter's routes that a ticket's holder may add, since they only move within
#: what the path shows, or narrow it. A ticket must pin any other that its route reads.
FREE_PARAMETERS = frozenset(
    {"after_sequence", "cursor", "from", "last", "last_event_id", "since", "since_id", "since_seq"}
    | {"before", "before_sequence", "limit", "replay_limit"}
    | {"eventTypes", "exclude", "prefix", "q", "taskId", "task_id", "types"}
    | {"format", "heartbeatSeconds"}
)


class Tickets:
    """Issues and verifies tickets, signed with a secret that all workers read from the database."""

    def __init__(self, db: Database, keyring: Keyring) -> None:
        self._db, self._keyring = db, keyring
        self._secret: str | None = None

    def issue(
        self, key_id: str, path: str, pinned: Query, ttl_seconds: float, prefix: str = ""
    ) -> tuple[str, int]:
        """Sign a ticket for a path and pinned query; return it and its expiry in epoch seconds.

        `prefix` is the start of `path` that a proxy may strip.
        """
        # Older servers take exactly four claims, so the prefix goes among the parameters' names.
        names = sorted({*pinned, prefix} if prefix else pinned)
        expires_at = math.ceil(time.time() + ttl_seconds)
        claims = [key_id, expires_at, names, _digest(path, names, pinned)]
        return self._serializer().dumps(claims), expires_at

    def redeem(
        self,
        ticket: str,
        paths: Callable[[list[str]], list[str]],
        query: Query,
        must_pin: Collection[str],
    ) -> Grant:
        """Verify a ticket against a request, and return a read-only grant.

        `paths` takes the prefixes that the ticket names, and returns the paths that the browser may
        have asked for. `must_pin` names the parameters that the ticket's holder may not add.
        """
        try:
            key_id, expires_at, names, digest = self._serializer().loads(ticket)
        except BadData:
            raise Unauthorized("the ticket is not valid") from None
        if expires_at <= time.time():
            raise Unauthorized("the ticket has expired")
        grant = self._keyring.by_id(key_id)
        asked = paths([name for name in names if name.startswith("/")])
        spellings = {each for path in asked for each in (path, path.rstrip("/"))}
        if digest not in (_digest(each, names, query) for each in spellings):
            raise Forbidden("the ticket is for another path, or for other parameters")
        if added := [name for name in query if name in must_pin and name not in names]:
            raise Forbidden(f"the parameter {added[0][:100]!r} cannot be added to a ticket's URL")
        return replace(grant, scopes=grant.scopes & {Scope.EVENTS_READ}, expires_at=expires_at)

    def _serializer(self) -> URLSafeSerializer:
        if self._secret is None:
            sql = "SELECT value FROM arbiter.secrets WHERE name = 'tickets'"
            self._secret = str(self._db.query(sql)[0][0])
        return URLSafeSerializer(self._secret, signer_kwargs={"digest_method": hashlib.sha256})


def _digest(path: str, names: Sequence[str], query: Query) -> str:
    pinned = json.dumps([path, [sorted(query.get(name, ())) for name in names]])
    return base64.urlsafe_b64encode(hashlib.sha256(pinned.encode()).digest()[:15]).decode()
