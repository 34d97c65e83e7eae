"""Tickets: signed, expiring rights to read one URL, for `EventSource`, which can set no headers."""

import base64
import hashlib
import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from itsdangerous import BadData, URLSafeSerializer

from arbiter.access.keys import Grant, Keyring, Scope
from arbiter.errors import Forbidden, Unauthorized
from arbiter.postgres.database import Database

Query = Mapping[str, Sequence[str]]


class Tickets:
    """Issues and verifies tickets, signed with a secret that all workers read from the database."""

    def __init__(self, db: Database, keyring: Keyring) -> None:
        self._db, self._keyring = db, keyring
        self._secret: str | None = None

    def issue(self, key_id: str, path: str, pinned: Query, ttl_seconds: float) -> tuple[str, int]:
        """Sign a ticket for a path and pinned query; return it and its expiry in epoch seconds."""
        names, expires_at = sorted(pinned), math.ceil(time.time() + ttl_seconds)
        claims = [key_id, expires_at, names, _digest(path, names, pinned)]
        return self._serializer().dumps(claims), expires_at

    def redeem(self, ticket: str, path: str, query: Query) -> Grant:
        """Verify a ticket against a request's path and query, and return a read-only grant."""
        try:
            key_id, expires_at, names, digest = self._serializer().loads(ticket)
        except BadData:
            raise Unauthorized("the ticket is not valid") from None
        if expires_at <= time.time():
            raise Unauthorized("the ticket has expired")
        grant = self._keyring.by_id(key_id)
        if digest not in (_digest(each, names, query) for each in (path, path.rstrip("/"))):
            raise Forbidden("the ticket is for another path, or for other parameters")
        return replace(grant, scopes=grant.scopes & {Scope.EVENTS_READ}, expires_at=expires_at)

    def _serializer(self) -> URLSafeSerializer:
        if self._secret is None:
            sql = "SELECT value FROM arbiter.secrets WHERE name = 'tickets'"
            self._secret = str(self._db.query(sql)[0][0])
        return URLSafeSerializer(self._secret, signer_kwargs={"digest_method": hashlib.sha256})


def _digest(path: str, names: Sequence[str], query: Query) -> str:
    pinned = json.dumps([path, [sorted(query.get(name, ())) for name in names]])
    return base64.urlsafe_b64encode(hashlib.sha256(pinned.encode()).digest()[:15]).decode()
