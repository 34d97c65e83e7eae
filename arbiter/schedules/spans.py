"""Parsing lengths of time in a schedule's phrase: "5 min", "half an hour", "1h30m"."""

import re
from calendar import monthrange
from dataclasses import dataclass
from datetime import datetime, timedelta
from fractions import Fraction

from arbiter.schedules.words import Refused, respell

DAY = 86_400
_SECONDS = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
_MONTHS = {"year": 12, "month": 1}
_SHORT = {
    "second": "s sec secs",
    "minute": "m min mins",
    "hour": "h hr hrs",
    "day": "d",
    "week": "w wk wks",
    "month": "mo mos",
    "year": "y yr yrs",
}
_UNITS = {word: unit for unit in _SHORT for word in (unit, f"{unit}s", *_SHORT[unit].split())}
_UNIT = f"(?:{'|'.join(_UNITS)})(?![a-z])"
_TERM = re.compile(rf"([0-9]+(?:\.[0-9]+)?)[ -]?({_UNIT})(?: and | )?")
#: Rewrites that turn each term of a span, such as "half an hour", into a number and a unit.
_SPELLINGS = (
    (r"^(?:an? |1 )?fortnight\b", "2 weeks"),
    (r"\b(?:an? |1 )?half[ -](?:an? )?(?=[a-z])", "0.5 "),
    (r"^(?:an? |1 )?quarter[ -](?:of )?(?:an )?hour", "15 minutes"),
    (r"^3 quarters of an hour", "45 minutes"),
    (r"\ban? (?!half)", "1 "),
    (rf"^(?={_UNIT}(?! ?[0-9]))", "1 "),
    (r"\b([0-9]+) and 0\.5 ", r"\1.5 "),
    (rf"\b([0-9]+) ({_UNIT}) and a half$", r"\1.5 \2"),
    (r"^other ", "2 "),
)


@dataclass(frozen=True)
class Span:
    """A length of time, in calendar months plus seconds."""

    #: The span's whole months, which are kept apart from its seconds since they differ in length.
    months: int
    seconds: int
    #: The unit, such as "hour", in which `wording` states the span's seconds.
    unit: str

    @property
    def wording(self) -> str:
        count = self.seconds // _SECONDS[self.unit]
        return self.unit if count == 1 else f"{count} {self.unit}s"

    def after(self, start: datetime) -> datetime:
        """Add the span to `start`. A day that the later month lacks becomes that month's last."""
        year, month = divmod(start.year * 12 + start.month - 1 + self.months, 12)
        if year > datetime.max.year:
            raise OverflowError
        day = min(start.day, monthrange(year, month + 1)[1])
        return start.replace(year, month + 1, day) + timedelta(seconds=self.seconds)


def span_ahead(text: str) -> Span | None:
    """Parse a delay, such as "in 5 minutes" or "2 days from now", or return None."""
    said = re.fullmatch("(?:once )?(?:(?:in|after) (.+?)(?: from now| time)?|(.+) from now)", text)
    return _read_span(said[1] or said[2]) if said else None


def span_between(text: str) -> Span | None:
    """Parse an interval, such as "every 10 minutes", or return None."""
    return _read_span(text.removeprefix("every ")) if text.startswith("every ") else None


def refuse_unserved_span(text: str) -> None:
    """Raise Refused, with the reason, if the text uses a span in a way that no schedule can."""
    if (span := span_between(text)) and span.months:
        raise Refused("counts months, which differ in length: name them, as in '0 9 1 */2 *'")
    if re.match(f"hourly|every {_TERM.pattern}", _spell_out(text)):
        raise Refused("ties an interval, which goes by elapsed time alone, to days or times")
    if not _TERM.sub("", _spell_out(text)) and text:
        raise Refused("could be once or again and again: put 'in' or 'every' before it")


def _spell_out(text: str) -> str:
    every = "every " * text.startswith("every ")
    return every + respell(text.removeprefix(every), _SPELLINGS)


def _read_span(text: str) -> Span | None:
    text, terms = _spell_out(text), []
    if re.fullmatch("[0-9.]+ ?(ms|msecs?|milliseconds?)", text):
        raise Refused("counts milliseconds, and the smallest unit is the second")
    while term := _TERM.match(text):
        terms.append((Fraction(term[1]), _UNITS[term[2]]))
        text = text[term.end() :]
    if re.fullmatch("[0-9.]+", text):
        raise Refused(f"gives no unit for {text}")
    if text or not terms:
        return None
    months = sum(count * _MONTHS.get(unit, 0) for count, unit in terms)
    seconds = sum(count * _SECONDS.get(unit, 0) for count, unit in terms)
    if months % 1 or seconds % 1:
        raise Refused(f"is not a whole number of {'months' if months % 1 else 'seconds'}")
    if not months and not seconds:
        raise Refused("is a span of zero, and the shortest is 1 second")
    said = [unit for _, unit in reversed(terms) if unit in _SECONDS]
    unit = next(unit for unit in (*said, *_SECONDS) if seconds % _SECONDS[unit] == 0)
    return Span(int(months), int(seconds), unit)
