"""Parsing a schedule's phrase, such as "every weekday at 09:00", into the times that it fires.

Whatever its words, a schedule is one moment, an interval or a cron rule. A phrase that fits none of
them exactly, or that could mean two things, is refused with the cause.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

from arbiter.errors import Invalid
from arbiter.schedules.clocks import DEFAULT_TIME, take_times
from arbiter.schedules.cron import next_by_cron, read_cron, time_fields
from arbiter.schedules.dates import read_day, read_iso
from arbiter.schedules.recurrence import Days, read_days
from arbiter.schedules.spans import refuse_unserved_span, span_ahead, span_between
from arbiter.schedules.words import Refused, listed, ordinals_as_digits, tidy
from arbiter.schedules.zones import instant, zone_name

EXAMPLES = (
    "in 5 seconds",
    "at 14:30",
    "tomorrow at 9am",
    "on 2030-01-15 at 09:00",
    "every 10 minutes",
    "hourly",
    "daily at 07:00",
    "every weekday at 09:00",
    "every monday at 09:00",
    "*/15 9-17 * * 1-5",
)
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"
_ZONE_ABBREVIATION = "[ecmp][sd]?t|[cew]est|bst|ist|jst|(utc|gmt)[+-].*|(cron_)?tz=.*"
_HOURLY = re.compile(
    r"hourly|(?:hourly|every (?:1 )?hour) (?:on the hour|at (?:minute |:)?([0-5]?[0-9])"
    r"(?: minutes| min)?(?: past(?: the hour)?)?)"
)


@dataclass(frozen=True)
class Timing:
    """When a schedule fires first, and by which rule, if any, it fires again."""

    first: datetime
    normalized: str
    interval_seconds: int | None = None
    cron: str | None = None


def read_phrase(phrase: str, zone: ZoneInfo, now: datetime) -> Timing:
    """Parse a schedule's phrase. Raises Invalid if it is unreadable, ambiguous or in the past."""
    text = " ".join(phrase.lower().split()).lstrip(f" {_QUOTES}").rstrip(f" .,;!{_QUOTES}")
    try:
        timing = _PhraseReader(zone, now).read(text)
    except (Refused, OverflowError) as error:
        cause = error if isinstance(error, Refused) else "lies outside the years 1 to 9999"
        examples = ", ".join(map(repr, EXAMPLES))
        raise Invalid("schedule", f"{cause}; try one like {examples}") from None
    if timing.first <= now:
        raise Invalid("schedule", f"lies in the past: {timing.normalized}")
    return timing


@dataclass(frozen=True)
class _PhraseReader:
    """Parses a schedule's phrase, relative to a time zone and the present moment."""

    zone: ZoneInfo
    now: datetime

    def read(self, text: str) -> Timing:
        if moment := read_iso(text):
            return self._once(moment)
        text = text.removesuffix(f" {self.zone.key.lower()}")
        for word in re.findall("[^ (),]+", text):
            if zone_name(word) or re.fullmatch(_ZONE_ABBREVIATION, word):
                raise Refused(f"names the time zone {word!r}, which belongs in `timezone`")
        if cron := read_cron(text):
            return self._by_cron(cron, f"cron {cron}")
        text = tidy(re.sub("^@(?=every )", "", text))
        if not text:
            raise Refused("is empty")
        if said := _HOURLY.fullmatch(text):
            minute = int(said[1] or 0)
            when = f"at minute {minute}" if minute else "on the hour"
            return self._by_cron(f"{minute} * * * *", f"every hour, {when},")
        if (span := span_ahead(text)) and span.months:
            return self._once(span.after(self.now.astimezone(self.zone).replace(tzinfo=None)))
        if span:
            return self._once(span.after(self.now))
        if (span := span_between(text)) and not span.months:
            return Timing(span.after(self.now), f"every {span.wording}", span.seconds)
        return self._by_calendar(text)

    def _by_calendar(self, text: str) -> Timing:
        if vague := re.search(r"\b(twice|times|bi-?(weekly|monthly|annually))\b", text):
            raise Refused(f"{vague[0]!r} does not say when: name the days and the times")
        times, rest = take_times(text)
        words = ordinals_as_digits(rest)
        if days := read_days(words):
            return self._recurring(days, times or [DEFAULT_TIME])
        refuse_unserved_span(rest)
        clock, *others = times or [DEFAULT_TIME]
        today = self.now.astimezone(self.zone).date()
        gone = instant(datetime.combine(today, clock), self.zone) <= self.now
        day = read_day(words, today, earliest=today + timedelta(gone), has_time=bool(times))
        if day is None:
            raise Refused(f"cannot be read: {rest or text!r} is no span, day or recurrence")
        if others:
            raise Refused("names several times, but does not recur")
        return self._once(datetime.combine(day, clock))

    def _once(self, moment: datetime) -> Timing:
        moment = moment.astimezone(UTC) if moment.tzinfo else instant(moment, self.zone)
        local = moment.astimezone(self.zone)
        return Timing(moment, f"once at {local:%Y-%m-%d %H:%M:%S} {self.zone.key}")

    def _recurring(self, days: Days, times: list[time]) -> Timing:
        clocks = listed([f"{each:%H:%M}" for each in times])
        return self._by_cron(f"{time_fields(times)} {days.fields}", f"{days.wording} at {clocks}")

    def _by_cron(self, cron: str, wording: str) -> Timing:
        try:
            first = next_by_cron(cron, self.zone, self.now)
        except StopIteration:
            raise Refused("never fires: no date fits all its fields") from None
        return Timing(first, f"{wording} {self.zone.key}", cron=cron)
