"""Idempotency keys: a write's answer is stored in its transaction, and a repeat is given it."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from arbiter.errors import Conflict
from arbiter.formats import jsontext
from arbiter.postgres.database import Transaction

KEPT_MS = 24 * 3600 * 1000


@dataclass(frozen=True, slots=True)
class Idempotency:
    """Identifies a request that has an `Idempotency-Key`, so that a retry is not applied twice."""

    #: The lookup key: a hash of the tenant, the request's path and the client's idempotency key.
    key: str
    #: A hash of the request's body, to detect a key that is reused with another body.
    fingerprint: str


class StoredAnswers:
    """Loads and saves the answers stored under some idempotency keys, in one transaction.

    The caller must hold the locks that serialise requests with those keys.
    """

    def __init__(self, tx: Transaction, keys: Sequence[Idempotency]) -> None:
        self._tx = tx
        self._new: list[dict[str, str]] = []
        self._known: dict[str, tuple[str, str]] = {}
        if keys:
            rows = tx.query(
                """SELECT key, fingerprint, answer FROM arbiter.idempotency_keys
                   WHERE key = ANY(%s) AND created_at > arbiter.now_ms() - %s""",
                [[once.key for once in keys], KEPT_MS],
            )
            self._known = {key: (fingerprint, answer) for key, fingerprint, answer in rows}

    def __contains__(self, once: Idempotency) -> bool:
        return once.key in self._known

    def recall(self, once: Idempotency) -> Any:
        """Return the answer stored under a key. Raise Conflict if the request's body differs."""
        fingerprint, answer = self._known[once.key]
        if fingerprint != once.fingerprint:
            raise Conflict("this Idempotency-Key was already used with another body")
        return jsontext.loads(answer)

    def note(self, once: Idempotency, answer: object) -> None:
        """Record the answer for a key, for `save` to store."""
        text = jsontext.dumps(answer)
        self._known[once.key] = (once.fingerprint, text)
        self._new.append({"key": once.key, "fingerprint": once.fingerprint, "answer": text})

    def save(self) -> None:
        if self._new:
            self._tx.defer(
                """INSERT INTO arbiter.idempotency_keys (key, fingerprint, answer, created_at)
                   SELECT *, arbiter.now_ms()
                   FROM json_to_recordset(%s) AS new (key text, fingerprint text, answer text)
                   ON CONFLICT (key) DO UPDATE SET fingerprint = excluded.fingerprint,
                       answer = excluded.answer, created_at = excluded.created_at""",
                [json.dumps(self._new, ensure_ascii=False)],
            )


def create_once(tx: Transaction, once: Idempotency | None, create: Callable[[], Any]) -> Any:
    """Call `create` once for an idempotency key, and return its stored answer on a repeat."""
    if once is None:
        return create()
    tx.defer("SELECT pg_advisory_xact_lock(hashtextextended(%s, 0))", [once.key])
    answers = StoredAnswers(tx, [once])
    if once in answers:
        return answers.recall(once)
    answer = create()
    answers.note(once, answer)
    answers.save()
    return answer


def forget_old_keys(tx: Transaction, batch: int) -> int:
    """Delete up to `batch` expired idempotency keys, and return how many were deleted."""
    sql = """DELETE FROM arbiter.idempotency_keys WHERE key = ANY(ARRAY(
                 SELECT key FROM arbiter.idempotency_keys
                 WHERE created_at < (SELECT arbiter.now_ms()) - %s LIMIT %s FOR UPDATE SKIP LOCKED))
             RETURNING 1"""
    return len(tx.query(sql, [KEPT_MS, batch]))
