from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from arbiter.errors import Invalid
from arbiter.schedules.phrases import EXAMPLES, next_by_cron, read_phrase

BERLIN = ZoneInfo("Europe/Berlin")
FRIDAY_NOON = datetime(2027, 1, 8, 12, 0, tzinfo=BERLIN).astimezone(UTC)


@pytest.mark.parametrize(
    ("phrase", "first"),
    [
        ("in 5 seconds", "01-08 12:00:05"),
        ("  IN  1 Hour ", "01-08 13:00:00"),
        ("at 14:30", "01-08 14:30:00"),
        ("at 11:30", "01-09 11:30:00"),
        ("at 12am", "01-09 00:00:00"),
        ("Tomorrow at 9AM", "01-09 09:00:00"),
        ("tomorrow at 12:15 pm", "01-09 12:15:00"),
        ("on 2027-01-15 at 09:00", "01-15 09:00:00"),
        ("every 10 minutes", "01-08 12:10:00"),
        ("hourly", "01-08 13:00:00"),
        ("daily at 07:00", "01-09 07:00:00"),
        ("every weekday at 09:00", "01-11 09:00:00"),
        ("every Sunday at 09:00", "01-10 09:00:00"),
        ("*/15 9-17 * * MON-FRI", "01-08 12:15:00"),
    ],
)
def test_a_phrase_gives_its_first_local_time(phrase, first):
    timing = read_phrase(phrase, BERLIN, FRIDAY_NOON)
    assert f"{timing.first.astimezone(BERLIN):%m-%d %H:%M:%S}" == first


@pytest.mark.parametrize(
    "phrase",
    ["", "soon", "at 9", "at 25:00", "at 13pm", "every 0 seconds", "0 0 30 2 *", "* * * * * *"],
)
def test_an_unreadable_phrase_shows_some_that_are_readable(phrase):
    with pytest.raises(Invalid, match="every weekday at 09:00"):
        read_phrase(phrase, BERLIN, FRIDAY_NOON)
    assert all(read_phrase(example, BERLIN, FRIDAY_NOON) for example in EXAMPLES)


def test_a_past_date_is_refused():
    with pytest.raises(Invalid, match="in the past"):
        read_phrase("on 2027-01-08 at 11:00", BERLIN, FRIDAY_NOON)


@pytest.mark.parametrize(
    ("cron", "day", "expected"),
    [
        ("30 2 * * *", (3, 28), ["03:00+0200"]),
        ("30 2 * * *", (10, 31), ["02:30+0200"]),
        ("*/30 2 * * *", (10, 31), ["02:00+0200", "02:30+0200"]),
        ("0 2,3 * * *", (3, 28), ["03:00+0200"]),
    ],
)
def test_a_skipped_or_repeated_local_time_fires_once(cron, day, expected):
    start = datetime(2027, *day, tzinfo=BERLIN).astimezone(UTC)
    # Asked at any moment of the night, it names no firing but these and tomorrow's.
    answers = {next_by_cron(cron, BERLIN, start + timedelta(minutes=n)) for n in range(0, 360, 7)}
    local = [moment.astimezone(BERLIN) for moment in sorted(answers)]
    assert [f"{moment:%H:%M%z}" for moment in local if moment.day == day[1]] == expected


@pytest.mark.parametrize("hours", ["*", "*/1", "0-23", "0/1", "0-11,12-23", "*/2,1-23/2"])
@pytest.mark.parametrize(("minutes", "step"), [("*/30", 30), ("0,30", 30), ("0", 60)])
@pytest.mark.parametrize("day", [(3, 14), (11, 7)])
def test_a_rule_for_all_24_hours_goes_by_elapsed_time(minutes, step, hours, day):
    zone = ZoneInfo("America/New_York")
    moment = datetime(2027, *day, tzinfo=zone).astimezone(UTC)
    for _ in range(8):
        before, moment = moment, next_by_cron(f"{minutes} {hours} * * *", zone, moment)
        assert moment - before == timedelta(minutes=step)
