"""Looking up time zones, and resolving the local times that a clock change skips or repeats."""

from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones


@cache
def _by_lower_case() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zone_name(given: str) -> str | None:
    """Return a time zone's proper name, given in any letter case, or None if it is unknown.

    `ZoneInfo` may find the zone only under its proper name.
    """
    return _by_lower_case().get(given.strip().lower())


def instant(wall: datetime, zone: ZoneInfo) -> datetime:
    """Convert a wall-clock time in `zone` to UTC.

    A repeated local time means its first occurrence, and a skipped one the end of the skip.
    """
    while True:
        moment = wall.replace(tzinfo=zone, fold=0).astimezone(UTC)
        if moment.astimezone(zone).replace(tzinfo=None) == wall:
            return moment
        wall = wall.replace(second=0, microsecond=0) + timedelta(minutes=1)
