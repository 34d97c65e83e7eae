"""Reading from a provider's error whether a retry can help, and how long to wait for it.

Gateways wrap a provider's error in their own, often as JSON inside a string, so every level counts.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

#: The JSON members that hold an error's status or its name, alone.
_NAMING = ("type", "code", "status", "status_code", "error_type", "reason", "error", "message")
#: The names of faults that pass, in lower case, without separators or a closing `error`.
_PASSING = re.compile(
    r"(engine|serveris)?overloaded|slowdown|ratelimit(ed|exceeded|reached)?|toomanyrequests"
    r"|throttl(ed|ing)|resourceexhausted|insufficientsystemresource|api|server|internal(server)?"
    r"|(service|temporarily)?unavailable|(request|gateway)?timeout|deadlineexceeded|network"
)
#: The names of a balance or an allowance that is used up. They come with a rate limit's status.
_EXHAUSTED = re.compile(
    r"insufficient(quota|balance|credits)|exceededcurrentquota|creditbalanceexhausted"
    r"|billing(hardlimitreached|notactive)?|usagelimitreached"
    r"|(organization|project)(spend|usage)limitexceeded"
)
_UNIT_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "second": 1, "m": 60, "minute": 60, "h": 3600}
_AMOUNT = re.compile(rf"([0-9]{{1,9}}(?:\.[0-9]+)?) ?({'|'.join(_UNIT_SECONDS)})s?(?![a-z])")
_WAIT_IN_WORDS = re.compile(rf"(?:try again|retry) (?:in|after) ((?:{_AMOUNT.pattern})+)")


@dataclass(frozen=True)
class Advice:
    """What an error says about sending its request again."""

    #: Whether the same request may work after a wait.
    temporary: bool
    #: Whether the account's balance or daily quota is used up, so that no request can work.
    exhausted: bool
    #: How long the error asks the client to wait, or 0.
    wait_seconds: float


def advice_in(error: Any, status: int | None = None) -> Advice:
    """Judge an error by its HTTP `status`, or else by a status inside it, or else by its name."""
    members = list(_members(error))
    names = [_normalized(value) for key, value in members if key in _NAMING]
    exhausted = any(map(_EXHAUSTED.fullmatch, names)) or any(
        key == "quotaId" and "PerDay" in str(value) for key, value in members
    )
    # Gateways send 200 before the model has begun, and then the real status as the error's code.
    statuses = [status] if status else [int(n) for n in names if re.fullmatch("[45][0-9]{2}", n)]
    if statuses:
        passing = any(each in (408, 429) or 500 <= each < 600 for each in statuses)
    else:
        passing = any(map(_PASSING.fullmatch, names))
    return Advice(passing and not exhausted, exhausted, _wait_seconds(members))


def _members(error: Any) -> Iterator[tuple[str, Any]]:
    """Yield the key and value of each member of an error, at any depth."""
    pending: list[tuple[str, Any]] = [("error", error)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
            with suppress(ValueError, RecursionError):
                value = json.loads(value)
        if isinstance(value, list):
            pending += [(key, each) for each in value]
            continue
        if isinstance(value, dict):
            pending += value.items()
        yield key, value


def _normalized(name: object) -> str:
    """Normalise an error's name, so that `server_error` and `ServerException` are equal."""
    text = str(name).lower() if isinstance(name, str | int) else ""
    return re.sub(r"[\s_-]", "", text).removesuffix("error").removesuffix("exception")


def _wait_seconds(members: list[tuple[str, Any]]) -> float:
    """Return the wait in Google's RetryInfo, or else the one that a message puts in words."""
    if delays := [_delay_seconds(value) for key, value in members if key == "retryDelay"]:
        return max(delays)
    found = (_WAIT_IN_WORDS.search(text.lower()) for _, text in members if isinstance(text, str))
    return max((_seconds(match[1]) for match in found if match), default=0)


def _delay_seconds(delay: Any) -> float:
    """Convert a protobuf Duration, which is `"1.5s"` or `{"seconds", "nanos"}`."""
    if isinstance(delay, dict):
        return _seconds(f"{delay.get('seconds')}s") + _seconds(f"{delay.get('nanos')}s") / 1e9
    return _seconds(delay) if isinstance(delay, str) else 0


def _seconds(duration: str) -> float:
    """Convert a duration such as `820ms` or `7m12.5s`. One that cannot be read is 0."""
    if _AMOUNT.sub("", duration):
        return 0
    return sum(float(number) * _UNIT_SECONDS[unit] for number, unit in _AMOUNT.findall(duration))
