"""Parsing a single day ("tomorrow", "next monday", "june 1st") or an ISO 8601 timestamp."""

import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta

from arbiter.schedules.spans import DAY, span_ahead
from arbiter.schedules.words import DAY_NUMBER, MONTH, MONTHS, WEEKDAY, WEEKDAYS, Refused, without

#: How far ahead to search for a date without a year. February 29 may be eight years away.
_SEARCHED_DAYS = 8 * 366
_FROM_TODAY = {"yesterday": -1, "today": 0, "tomorrow": 1, "day after tomorrow": 2}
_ISO = re.compile(
    r"(?:once )?(?:at |on )?([0-9]{4}-?[0-9]{2}-?[0-9]{2})(?:t|(?: at)? (?=[0-9]{2}:))"
    r"([0-9]{2}(?::?[0-9]{2}(?::?[0-9]{2}(?:[.,][0-9]+)?)?)?)"
    r" ?(?:(z|utc|gmt)|([+-](?:0[0-9]|1[0-4])(?::?[0-5][0-9])?))?"
)


def read_iso(text: str) -> datetime | None:
    """Parse an ISO 8601 date and time, or return None. Without an offset, the result is naive."""
    if not (said := _ISO.fullmatch(text)):
        return None
    try:
        return datetime.fromisoformat(f"{said[1]}T{said[2]}{'Z' if said[3] else said[4] or ''}")
    except ValueError as error:
        raise Refused(f"is not a date and time that exists: {error}") from None


def read_day(text: str, today: date, earliest: date, has_time: bool) -> date | None:
    """Parse a phrase that names one day, or return None if it names none.

    Words that fit many days, as "monday" does, mean the first of them from `earliest` on.
    """
    if span := span_ahead(text):
        if span.seconds % DAY:
            raise Refused("gives a time of day after a span that is not whole days")
        return span.after(datetime.combine(today, time())).date()
    text = without(text, "once on the of at")
    if not text:
        return earliest if has_time else None
    if text == "now":
        raise Refused("is not in the future, and the soonest is 'in 1 second'")
    if text in _FROM_TODAY:
        return today + timedelta(_FROM_TODAY[text])
    if said := re.fullmatch(f"(next )?(?:this )?(?:coming )?({WEEKDAY})", text):
        start, weekday = today + timedelta(1) if said[1] else earliest, said[2]
        return _first(start, lambda day: _weekday(day) == weekday)
    if re.fullmatch(f"(next |this |in )?(week|weekend|month|year|({MONTH})( [0-9]{{4}})?)", text):
        raise Refused("does not say on which day")
    if said := re.fullmatch(f"({WEEKDAY}) (.+)", text):
        if (day := _date(said[2], earliest)) and _weekday(day) != said[1]:
            raise Refused(f"says {said[1]}, but {day} is a {_weekday(day)}")
        return day
    return _date(text, earliest)


def _date(text: str, earliest: date) -> date | None:
    if said := re.fullmatch("([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})", text):
        return _existing(*map(int, said.groups()))
    # Python 3.11 ignores two characters after YYYYMMDD, so such dates have always been accepted.
    if said := re.fullmatch("([0-9]{4})([0-9]{2})([0-9]{2})(?:[0-9-]{2})?", text):
        return _existing(*map(int, said.groups()))
    if said := re.fullmatch("([0-9]{1,2})[-/.]([0-9]{1,2})(?:[-/.]([0-9]{2}|[0-9]{4}))?", text):
        month, number = sorted([int(said[1]), int(said[2])])
        if month != number <= 12:
            raise Refused(f"{text!r} is ambiguous, as day or month could be first: use YYYY-MM-DD")
        if len(said[3] or "") != 4:
            raise Refused(f"{text!r} has no four-digit year: use YYYY-MM-DD")
        return _existing(int(said[3]), month, number)
    text = re.sub(f"^({MONTH})[ -]?({DAY_NUMBER})(?![0-9])", r"\2 \1", text)
    if said := re.fullmatch(f"{DAY_NUMBER}[ -]?({MONTH})(?:[ -]([0-9]{{4}}))?", text):
        month, number = MONTHS.index(said[2]) + 1, int(said[1])
        if said[3]:
            return _existing(int(said[3]), month, number)
        return _first(earliest, lambda day: (day.month, day.day) == (month, number))
    if said := re.fullmatch("([0-9]{1,2})(?:st|nd|rd|th)", text):
        number = int(said[1])
        return _first(earliest, lambda day: day.day == number)
    return None


def _existing(year: int, month: int, day: int) -> date:
    try:
        return date(year, month, day)
    except ValueError as error:
        raise Refused(f"names a date that does not exist: {error}") from None


def _first(start: date, fits: Callable[[date], bool]) -> date:
    for day in (start + timedelta(n) for n in range(_SEARCHED_DAYS)):
        if fits(day):
            return day
    raise Refused("names a date that does not exist")


def _weekday(day: date) -> str:
    return WEEKDAYS[day.isoweekday() % 7]
