"""Parsing a cron rule, and finding when it next fires."""

import re
from datetime import UTC, datetime, time
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from arbiter.schedules.words import MONTH, WEEKDAY, Refused, respell
from arbiter.schedules.zones import instant

_SHORTCUTS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_LOOKS_LIKE_CRON = re.compile(r".*\*|[0-9,/-]+ [0-9,/-]+ [0-9,/?lw-]+( |$)")
#: Rewrites from other crons' syntax into that of cronsim, which evaluates the stored rule.
_SPELLINGS = (
    (" ?, ?", ","),
    (r"(?<= )\?(?= |$)", "*"),
    (r"\b(mon|tue|wed|thu|fri|sat|[1-7])-sun\b", r"\1-7"),
)


def read_cron(text: str) -> str | None:
    """Parse a cron rule into the five fields to store. Returns None if the text is not cron."""
    if re.fullmatch("@[a-z_]+", text):
        return _shortcut(text)
    if not _LOOKS_LIKE_CRON.match(text):
        return None
    text = re.sub(f"{WEEKDAY}|{MONTH}", lambda name: name[0][:3], text.removeprefix("cron "))
    cron = respell(text, _SPELLINGS)
    if (count := len(cron.split())) != 5:
        raise Refused(
            f"has {count} field{'s' * (count > 1)}, and cron here has five: minute, hour, "
            "day of month, month and day of week, with no seconds, year or command"
        )
    if not cron.isascii():  # cronsim's upper case would turn some other letters into ASCII ones.
        raise Refused("is a cron rule with a character that is not ASCII")
    try:
        CronSim(cron, datetime.min)
    except CronSimError as error:
        raise Refused(f"is a cron rule with a {str(error).lower()} field") from None
    return cron


def _shortcut(name: str) -> str:
    if name == "@reboot":
        raise Refused("@reboot is not served: a schedule belongs to no one server's start")
    if name not in _SHORTCUTS:
        raise Refused(f"{name} is none of cron's shortcuts, which are {', '.join(_SHORTCUTS)}")
    return _SHORTCUTS[name]


def time_fields(times: list[time]) -> str:
    """Return the cron minute and hour fields that fire at exactly these times of day.

    Cron fires at each listed minute of each listed hour, so times that do not fit are refused.
    """
    minutes, hours = {each.minute for each in times}, {each.hour for each in times}
    if any(each.second for each in times):
        raise Refused("has seconds, and a time that recurs is a whole minute")
    if len(minutes) * len(hours) != len(times):
        raise Refused("names times whose minutes differ from hour to hour: make a schedule of each")
    return " ".join(",".join(map(str, sorted(field))) for field in (minutes, hours))


def next_by_cron(cron: str, zone: ZoneInfo, after: datetime) -> datetime:
    """Return the first time after `after` at which a cron rule fires, in UTC.

    Across a clock change, a rule for every hour goes by elapsed time, and one that names hours goes
    by the wall clock.
    """
    local = after.astimezone(zone)
    by_wall_clock = CronSim(cron, local.replace(tzinfo=None))
    if len(by_wall_clock.hours) == 24:
        # cronsim itself goes by the wall clock unless it sees a star, so `0-23` must become one.
        minute, _, *days = cron.split()
        every_hour = CronSim(" ".join([minute, "*", *days]), local)
        moments = (moment.astimezone(UTC) for moment in every_hour)
    else:
        moments = (instant(wall, zone) for wall in by_wall_clock)
    return next(moment for moment in moments if moment > after)
