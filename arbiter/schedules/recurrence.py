"""Parsing recurring days ("weekdays", "monthly on the 1st") into cron's last three fields."""

import re
from calendar import monthrange
from dataclasses import dataclass

from arbiter.schedules.words import (
    DAY_NUMBER,
    MONTH,
    MONTHS,
    WEEKDAY,
    WEEKDAYS,
    Refused,
    listed,
    nth,
    respell,
    without,
)

_WEEK = frozenset(range(7))
_GROUPS = {"weekday": frozenset(range(1, 6)), "weekend": frozenset({0, 6})}
_PERIOD = re.compile(r"\bevery (?:1 )?(day|week|month|quarter|year)\b")
_SPELLINGS = (
    (r"\bdaily\b|\bevery day of the week\b", "every day"),
    (r"\b(week|month|quarter|year)ly\b", r"every \1"),
    (r"\bannually\b", "every year"),
    (r"\bof (?:the |a )?month\b", "every month"),
    (r" ?(?:-|\b(?:to|through|thru)\b) ?(?=[a-z]+day)", "-"),
    (r"\bfrom (?=[a-z]+-)", ""),
    (r"(?<=day)(s?) ?/ ?", r"\1 "),
)


@dataclass(frozen=True)
class Days:
    """The days on which a schedule recurs, as cron fields and in words."""

    #: Cron's last three fields: day of month, month and day of week.
    fields: str
    wording: str


def read_days(text: str) -> Days | None:
    """Parse the days on which a phrase recurs. Returns None if it names no recurring days."""
    text = respell(text, _SPELLINGS)
    if re.search(r"\b(2nd|3rd)[ -](to[ -])?last", text):
        raise Refused("counts back from a month's end, and only the last day is served")
    found = _PERIOD.search(text)
    period = found[1] if found else None
    rest = without(_PERIOD.sub("", text, count=1), "every on the of in at and")
    if period is None:
        period = _implied_period(rest, said_every="every" in text.split())
    match period:
        case "day" | "week":
            days = _of_week(rest or ("day" if period == "day" else "monday"))
        case "month":
            days = _of_month(rest, "*", "every month")
        case "quarter":  # Its last day is not in the month of its first, so only numbers will do.
            months = "january, april, july and october"
            days = None if re.search("last|end", rest) else _of_month(rest, "1,4,7,10", months)
        case "year":
            month = named[0] if (named := re.search(MONTH, rest)) else "january"
            days = _of_month(rest.replace(month, "", 1), str(MONTHS.index(month) + 1), month)
        case _:
            return None
    if found and not days:
        raise Refused(f"cannot be read: {rest!r} does not go with 'every {period}'")
    return days


def _implied_period(rest: str, said_every: bool) -> str | None:
    if not said_every:  # "monday" is one day, but "mondays" and "monday-friday" recur.
        return "week" if re.search(r"days\b|weekday|weekends|day[ -][a-z]+day", rest) else None
    if re.fullmatch(f"(other|(?!1st)[0-9]+[a-z]{{2}}) (day|weekday|weekend|week|{WEEKDAY})", rest):
        raise Refused(
            f"{rest!r} would skip days or weeks, which a calendar rule cannot: say "
            "'every 2 weeks', or 'on the 2nd monday of the month'"
        )
    if re.search(MONTH, rest):
        return "year"
    return "month" if re.match("last |[0-9]+(st|nd|rd|th)", rest) else "week"


def _of_week(text: str) -> Days | None:
    wanted, *unwanted = re.split(r" ?\b(?:except|but not|but) (?:for )?", text, maxsplit=1)
    included, excluded = _weekdays(wanted or "day"), _weekdays("".join(unwanted))
    if included is None or excluded is None:
        return None
    days = sorted(included - excluded, key=lambda day: day or 7)
    if not days:
        raise Refused("leaves no day of the week")
    if set(days) == _WEEK:
        return Days("* * *", "every day")
    if set(days) == _GROUPS["weekday"]:
        return Days("* * 1-5", "every weekday")
    names = listed([WEEKDAYS[day] for day in days])
    return Days(f"* * {','.join(map(str, days))}", f"every {names}")


def _weekdays(text: str) -> set[int] | None:
    if text in ("day", "days"):
        return set(_WEEK)
    days: set[int] = set()
    for word in text.replace("weekend day", "weekend").split():
        if word.removesuffix("s") in _GROUPS:
            days |= _GROUPS[word.removesuffix("s")]
        elif said := re.fullmatch(f"({WEEKDAY})s?(?:-({WEEKDAY})s?)?", word):
            first, last = WEEKDAYS.index(said[1]), WEEKDAYS.index(said[2] or said[1])
            days |= {(first + n) % 7 for n in range((last - first) % 7 + 1)}
        else:
            return None
    return days


def _of_month(text: str, months: str, which: str) -> Days | None:
    text = without(text.removeprefix("days ").strip() or "1", "day")
    if text == "last weekday":
        return Days(f"LW {months} *", f"on the last weekday of {which}")
    if said := re.fullmatch(f"((?:(?:1st|2nd|3rd|4th|5th|last) )+)({WEEKDAY})s?", text):
        places, weekday = sorted(set(said[1].split())), WEEKDAYS.index(said[2])
        field = ",".join(f"{weekday}{'L' if at == 'last' else '#' + at[0]}" for at in places)
        return Days(f"* {months} {field}", f"on the {listed(places)} {said[2]} of {which}")
    words = respell(text, (("^(start|beginning)$", "1"), ("^end$", "last"))).split()
    matches = [re.fullmatch(DAY_NUMBER, word) for word in words if word != "last"]
    if not words or not all(matches):
        return None
    numbers = sorted({int(match[1]) for match in matches if match})
    # In a leap year, and in a year that is not.
    longest, shortest = (
        (monthrange(2000, int(months))[1], monthrange(2001, int(months))[1])
        if months.isdigit()
        else (31, 28)
    )
    if numbers and not 1 <= numbers[0] <= numbers[-1] <= longest:
        raise Refused(f"names a day that does not exist: those of {which} are 1 to {longest}")
    last = "last" in words
    field = ",".join([*map(str, numbers), *["L"] * last])
    wording = f"on the {listed([*map(nth, numbers), *['last day'] * last])} of {which}"
    skips = numbers and numbers[-1] > shortest
    return Days(f"{field} {months} *", f"{wording}, where it exists," if skips else wording)
