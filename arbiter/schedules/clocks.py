"""Parsing the times of day in a schedule's phrase: "at 14:30", "noon", "7 in the evening"."""

import re
from datetime import time

from arbiter.schedules.words import Refused, respell

DEFAULT_TIME = time(9)

_HOURS_OF = {
    "morning": range(12),
    "afternoon": range(12, 19),
    "evening": range(16, 24),
    "night": (*range(18, 24), *range(6)),
}
_PART = "|".join(_HOURS_OF)
_PAST = {"half past": 30, "quarter past": 15, "quarter to": -15}
_SPELLINGS = (
    (r"\b(?:12(?::00)? )?noon\b", "12pm"),
    (r"^tonight (?:at )?midnight$|^(?:at )?midnight tonight$", "12am"),
    (r"\b(?:12(?::00)? )?midnight\b", "12am"),
    (r"\b(at [0-9]{1,2})h([0-9]{2})\b", r"\1:\2"),
    (r"\bat ([0-9]{1,2})([0-9]{2})(?=[ap]m\b)", r"at \1:\2"),
    (r"\bat ([0-9]{2})([0-9]{2})(?= |$)", r"at \1:\2"),
    (r"\ba quarter (?=past|to)", "quarter "),
    (r"\btonight\b", "today night"),
    (rf"\bthis (?={_PART})", "today "),
    (r"\bnightly\b", "daily night"),
    (rf"\bevery (?={_PART})|^(?=(?:{_PART})s)", "daily "),
    (rf"day (?=(?:{_PART})s)", "days "),
    (rf"^(?=[0-9]{{1,2}} (?:in the|at) (?:{_PART}))", "at "),
)
_CLOCK = re.compile(
    rf"(?:({'|'.join(_PAST)}) )?([0-9]{{1,2}})(?:[:.]([0-9]{{2}}))?(?::([0-9]{{2}}))?"
    r"(?: oclock)? ?(am|pm)?(?= |$)"
)
#: A lookahead for text that can only be a time of day. "9" and "9.10" may be dates, so they count
#: as times only after "at" or "and".
_PLAINLY_A_CLOCK = rf"(?={'|'.join(_PAST)}|[0-9]{{1,2}}(?::|[0-9.]*[ap]m| oclock))"
_CLOCKS = re.compile(
    rf"(?<![^ ])(?:at |{_PLAINLY_A_CLOCK}){_CLOCK.pattern}"
    rf"(?: (?:and at |and |at |{_PLAINLY_A_CLOCK}){_CLOCK.pattern})*"
)


def take_times(text: str) -> tuple[list[time], str]:
    """Extract the times of day from a phrase. Returns them sorted, and the rest of the phrase."""
    text, part, said = respell(text, _SPELLINGS), None, []
    if found := re.search(rf"\b(?:in the |at )?({_PART})s?\b", text):
        part, text = found[1], _cut(text, found)
    if found := _CLOCKS.search(text):
        said, text = list(_CLOCK.finditer(found[0])), _cut(text, found)
    times = sorted({_time(each, part) for each in said})
    if not times and part and DEFAULT_TIME.hour not in _HOURS_OF[part]:
        raise Refused(f"does not say at what time in the {part}")
    if part == "night" and times[0].hour < 12 and text not in ("", "daily", "every day"):
        raise Refused("names a night's early hours, which could be on that day or the next")
    return times, text


def _time(said: re.Match[str], part: str | None) -> time:
    past, hour, half = said[1], int(said[2]), said[5]
    minute, second = int(said[3] or 0), int(said[4] or 0)
    if hour > 23 or minute > 59 or second > 59 or (past and said[3]):
        raise Refused(f"{said[0]!r} is not a time of day, which runs from 00:00 to 23:59")
    if half and not 1 <= hour <= 12:
        raise Refused(f"{said[0]!r} is not a time of day: with {half}, the hour is 1 to 12")
    if half:
        hours = [hour % 12 + 12 * (half == "pm")]
    elif 1 <= hour <= 12 and (part or not said[3]):
        hours = [hour % 12, hour % 12 + 12]
    else:
        hours = [hour]
    hours = [each for each in hours if not part or each in _HOURS_OF[part]]
    if not hours:
        raise Refused(f"{said[0]!r} is not in the {part}")
    if len(hours) > 1:
        either = "noon or midnight" if hour == 12 else "morning or evening"
        raise Refused(f"{said[0]!r} could be {either}: add am or pm, or use 24-hour HH:MM")
    minutes = (hours[0] * 60 + minute + _PAST.get(past, 0)) % (24 * 60)
    return time(*divmod(minutes, 60), second)


def _cut(text: str, found: re.Match[str]) -> str:
    before, after = text[: found.start()], text[found.end() :]
    return f"{before.rstrip(' -')} {after.lstrip(' -')}".strip()
