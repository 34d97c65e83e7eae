"""Redaction: replacing some of a named stream's events with empty ones under the same seqs."""

from collections.abc import Iterable
from contextlib import suppress

from arbiter.errors import Conflict, Invalid, Unavailable
from arbiter.formats.checks import check_batch
from arbiter.postgres.database import Transaction
from arbiter.store.append import Change, Write
from arbiter.store.log import Log
from arbiter.store.signals import REDACTED, Signal
from arbiter.store.streams import Stream, StreamRef

_REDACT = f"""
UPDATE arbiter.events SET type = '{REDACTED}', data = 'null'
WHERE stream_id = %s AND seq = ANY(%s::bigint[]) AND NOT starts_with(type, 'stream.') RETURNING seq
"""


def check_seqs(given: object, location: str = "seqs") -> list[int]:
    """Return one seq or several as a list, or raise Invalid."""
    seqs = []
    for seq in given if isinstance(given, Iterable) else [given]:
        if type(seq) is not int or seq < 1:
            raise Invalid(location, "must list whole numbers, each 1 or more")
        seqs.append(seq)
        check_batch(len(seqs), location)
    return seqs


def check_redaction(stream: Stream, seqs: list[int]) -> None:
    if max(seqs, default=0) > stream.or_not_found().last_seq:
        raise Conflict(f"{max(seqs)} is beyond the last seq, which is {stream.last_seq}")
    if seqs and min(seqs) <= stream.restore_floor:
        floor = stream.restore_floor
        raise Conflict(f"{min(seqs)} is from before a restore; seqs now count from {floor}")


def redact(log: Log, ref: StreamRef, seqs: list[int]) -> None:
    """Redact events in the table, and have every worker drop the copies that it holds."""

    def plan(tx: Transaction, stream: Stream) -> Change:
        check_redaction(stream, seqs)
        if tx.query(_REDACT, [stream.id, seqs]):
            # By this a standby is seen to be behind, and a hub finds a signal that it has missed.
            stream = stream.with_details(redactions=stream.redactions + 1)
        return Change(stream)

    log.append_alone(Write(ref, plan))
    with suppress(Unavailable):
        log.signal(Signal(ref.key, REDACTED, str(max(seqs, default=0))))
