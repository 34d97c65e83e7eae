"""The NOTIFY that says which streams grew. It is a hint: the table alone is the truth."""

from collections.abc import Mapping

from arbiter.postgres.database import Transaction

CHANNEL = "arbiter"
#: The origin of a hint that no worker can have heard of already.
OUTSIDE = "-"
_HINTS_PER_PAYLOAD = 140  # Of at most 53 bytes each, within Postgres's 8,000.


def notify(tx: Transaction, last_seqs: Mapping[str, int], origin: str = OUTSIDE) -> None:
    hints = [f"{key}:{seq}" for key, seq in last_seqs.items()]
    for start in range(0, len(hints), _HINTS_PER_PAYLOAD):
        words = [origin, *hints[start : start + _HINTS_PER_PAYLOAD]]
        tx.defer(f"NOTIFY {CHANNEL}, %s", [" ".join(words)])


def parse_hints(payload: str) -> tuple[str, dict[str, int]]:
    """The origin and the last seqs in a payload. Anyone may NOTIFY, so the rest is passed over."""
    origin, *words = payload.split(" ")
    pairs = (word.partition(":") for word in words)
    return origin, {key: int(seq) for key, _, seq in pairs if seq.isdecimal() and len(seq) < 20}
