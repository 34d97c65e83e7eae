"""Reading a schedule's phrase, and finding when it next fires."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from arbiter.errors import Invalid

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
_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_WEEK = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_DAYS = {"day": "*", "weekday": "1-5"} | {name: str(n) for n, name in enumerate(_WEEK)}
_SPAN = rf"(?:([1-9][0-9]{{0,5}}) )?({'|'.join(_UNITS)})s?"
_CLOCK = r"at ([0-9]{1,2})(?::([0-9]{2}))? ?(am|pm)?"


@dataclass(frozen=True)
class Timing:
    """When a schedule fires first, and by which rule, if any, it fires again."""

    first: datetime
    normalized: str
    interval_seconds: int | None = None
    cron: str | None = None


def read_phrase(phrase: str, zone: ZoneInfo, now: datetime) -> Timing:
    timing = None
    with suppress(ValueError, OverflowError, CronSimError, StopIteration):
        timing = _read(" ".join(phrase.lower().split()), zone, now)
    if timing is None:
        examples = ", ".join(map(repr, EXAMPLES))
        raise Invalid("body.schedule", f"cannot be read; try one like {examples}")
    if timing.first <= now:
        raise Invalid("body.schedule", f"lies in the past: {timing.normalized}")
    return timing


def _read(words: str, zone: ZoneInfo, now: datetime) -> Timing | None:
    def once(moment: datetime) -> Timing:
        return Timing(moment, f"once at {moment.astimezone(zone):%Y-%m-%d %H:%M:%S} {zone.key}")

    def by_cron(cron: str, wording: str) -> Timing:
        return Timing(next_by_cron(cron, zone, now), f"{wording} {zone.key}", cron=cron)

    today = now.astimezone(zone).date()
    if match := re.fullmatch(f"(in|every) {_SPAN}", words):
        count, unit = int(match[2] or 1), match[3]
        first = now + timedelta(seconds=count * _UNITS[unit])
        if match[1] == "in":
            return once(first)
        wording = f"every {unit}" if count == 1 else f"every {count} {unit}s"
        return Timing(first, wording, interval_seconds=count * _UNITS[unit])
    if match := re.fullmatch(f"(?:(tomorrow) |on ([0-9-]{{10}}) )?{_CLOCK}", words):
        clock = _clock(*match.groups()[2:])
        day = date.fromisoformat(match[2]) if match[2] else today
        gone = not match[2] and _instant(datetime.combine(day, clock), zone) <= now
        return once(
            _instant(datetime.combine(day + timedelta(bool(match[1]) or gone), clock), zone)
        )
    if match := re.fullmatch(f"(?:daily|every ({'|'.join(_DAYS)})) {_CLOCK}", words):
        days, clock = match[1] or "day", _clock(*match.groups()[1:])
        cron = f"{clock.minute} {clock.hour} * * {_DAYS[days]}"
        return by_cron(cron, f"every {days} at {clock:%H:%M}")
    if words == "hourly":
        return by_cron("0 * * * *", "every hour, on the hour,")
    return by_cron(words, f"cron {words}") if words.count(" ") == 4 and words.isascii() else None


def _clock(hours: str, minutes: str | None, half: str | None) -> time:
    hour = int(hours)
    if (half and not 1 <= hour <= 12) or not (half or minutes):
        raise ValueError  # "at 9" could be morning or evening.
    return time(hour % 12 + 12 * (half == "pm") if half else hour, int(minutes or 0))


def next_by_cron(cron: str, zone: ZoneInfo, after: datetime) -> datetime:
    """A rule for every hour goes by elapsed time. One that names hours goes by the wall clock."""
    local = after.astimezone(zone)
    if cron.split()[1] == "*":
        moments = (moment.astimezone(UTC) for moment in CronSim(cron, local))
    else:
        moments = (_instant(wall, zone) for wall in CronSim(cron, local.replace(tzinfo=None)))
    return next(moment for moment in moments if moment > after)


def _instant(wall: datetime, zone: ZoneInfo) -> datetime:
    """A repeated local time means its first passing, and a skipped one the end of the skip."""
    while True:
        moment = wall.replace(tzinfo=zone, fold=0).astimezone(UTC)
        if moment.astimezone(zone).replace(tzinfo=None) == wall:
            return moment
        wall += timedelta(minutes=1)
