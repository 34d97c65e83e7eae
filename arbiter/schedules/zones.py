"""Time zones: their names, and the local times that they skip or repeat."""

from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo, available_timezones


@cache
def _by_lower_case() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def zone_name(given: str) -> str | None:
    """A zone's proper name, from any letter case. `ZoneInfo` may find it under no other."""
    return _by_lower_case().get(given.strip().lower())


def instant(wall: datetime, zone: ZoneInfo) -> datetime:
    """A repeated local time means its first passing, and a skipped one the end of the skip."""
    while True:
        moment = wall.replace(tzinfo=zone, fold=0).astimezone(UTC)
        if moment.astimezone(zone).replace(tzinfo=None) == wall:
            return moment
        wall = wall.replace(second=0, microsecond=0) + timedelta(minutes=1)
