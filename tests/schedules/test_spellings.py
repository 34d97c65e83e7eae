"""How cron and people spell times. Phrases of one meaning are joined by `|`."""

import re
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from arbiter.errors import Invalid
from arbiter.schedules.phrases import read_phrase

BERLIN = ZoneInfo("Europe/Berlin")
FRIDAY_NOON = datetime(2027, 1, 8, 12, 0, tzinfo=BERLIN).astimezone(UTC)

ONCE = [
    ("2027-01-08 12:00:30", "in 30s|in 30 sec|in thirty secs|in half a minute|after 30 seconds"),
    ("2027-01-08 12:15:00", "in a quarter of an hour|in 15m|fifteen minutes from now"),
    ("2027-01-08 12:30:00", "in half an hour|in a half hour|in .5 hours|in 30 mins."),
    ("2027-01-08 12:45:00", "in forty-five minutes|in forty five min"),
    ("2027-01-08 13:00:00", "in an hour|in one hour|in 1hr|this friday at 1pm|today at 13:00"),
    ("2027-01-08 13:30:00", "in 1h30m|in 1 hour, 30 minutes|in an hour and a half|in 1.5 h"),
    ("2027-01-08 14:30:00", "in two and a half hours|in 2 hours and 30 minutes|at 1430|at 14h30"),
    ("2027-01-08 16:45:00", "at quarter to 5pm|4.45 p.m.|at 445pm|this afternoon at 4:45"),
    ("2027-01-08 20:00:00", "tonight at 8|at 20|8 in the evening|at eight o'clock at night"),
    ("2027-01-09 00:00:00", "at midnight|12 midnight|tonight at midnight"),
    ("2027-01-09 09:00:00", "tomorrow|9 a.m.|Tomorrow, at 9 A.M.!|tomorrow morning|on sat"),
    ("2027-01-09 09:30:00", "at 9.30am|at 9.30|9:30am tomorrow|half past nine am|tmrw @ 9:30"),
    ("2027-01-09 12:00:00", "tomorrow at noon|at midday|12 noon tomorrow|tomorrow - 12pm"),
    ("2027-01-10 09:00:00", "the day after tomorrow|in 2 days at 9am"),
    ("2027-01-11 09:00:00", "next monday|on Mon.|monday 9am|at 9am next mon|on the 11th"),
    ("2027-01-15 09:00:00", "friday"),
    ("2027-01-15 17:00:00", "next friday at 5pm"),
    ("2027-04-08 12:00:00", "in 3 months"),
    ("2028-01-01 09:00:00", "on jan 1|january first"),
    ("2028-02-29 09:00:00", "feb 29"),
    ("2030-06-01 09:00:00", "on 2030-06-01|2030/6/1|June 1st, 2030|the 1st of june 2030"),
    ("2030-06-01 09:00:00", "01-Jun-2030|Sat, 01 Jun 2030 09:00:00|2030-06-01 9am"),
    ("2030-06-01 09:00:00", "2030-06-01T09:00|at 2030-06-01T09:00:00|2030-06-01 09:00"),
    ("2030-06-01 11:00:00", "2030-06-01T09:00Z|2030-06-01T09:00:00.000Z|20300601T090000Z"),
    ("2030-06-01 11:00:00", "2030-06-01T14:30+05:30|2030-06-01T04:00:00-0500|2030-06-01 09:00 UTC"),
    ("2030-12-25 09:00:00", "25/12/2030|12/25/2030|25.12.2030"),
    ("2027-03-28 03:00:00", "2027-03-28T02:30:15"),
]
INTERVALS = [
    ((30, "every 30 seconds"), "every 30s|every thirty secs|@every 30s"),
    ((300, "every 5 minutes"), "every 5 min|every 5m|each five minutes|once every 5 mins"),
    ((1800, "every 30 minutes"), "every half hour|every half an hour|half-hourly"),
    ((5400, "every 90 minutes"), "every 1h30m|every 1.5 hours|every hour and a half"),
    ((86_400, "every day"), "every day|every 1d|once a day"),
    ((604_800, "every week"), "every week|every wk"),
    ((1_209_600, "every 2 weeks"), "every other week|every fortnight|fortnightly"),
]
RULES = [
    ("0 * * * *", "hourly|@hourly|every hour on the hour"),
    ("15 * * * *", "hourly at :15|every hour at 15 minutes past the hour"),
    ("0 0 * * *", "@daily|@MIDNIGHT|daily at midnight"),
    ("0 0 * * 0", "@weekly"),
    ("0 0 1 * *", "@monthly"),
    ("0 0 1 1 *", "@yearly|@annually|every jan 1st at midnight"),
    ("0 9 * jan mon-fri", "0 9 ? January Monday-Friday|'0 9 * JAN MON-FRI'"),
    ("0 9 * * sat-7", "0 9 * * sat-sun"),
    ("0 9 * * 1,3", "0 9 * * 1, 3|mondays and wednesdays"),
    ("0 9 * * *", "daily|9am daily|everyday at 9am|every morning|daily at 9am Europe/Berlin"),
    ("0 2 * * *", "nightly at 2am|every night at 2"),
    ("0 12 * * *", "every day at noon|once a day at 12 noon"),
    ("0 9,17 * * *", "daily at 9am and 5pm|every day at 17:00, 09:00"),
    ("0 9 * * 1", "weekly|every monday|every mon at 09:00|every week on monday at 09:00"),
    ("0 9 * * 1", "mondays|at 9am on Mondays|monday mornings|every week at 9am"),
    ("0 9 * * 1-5", "weekdays at 9am|every weekday|Mon - Fri|from monday to friday|mon thru fri"),
    ("0 9 * * 1-5", "every business day|daily on weekdays|every day except weekends"),
    ("0 9 * * 6,0", "weekends|every weekend|every sat & sun|sat-sun"),
    ("0 9 * * 1,3,5", "every mon, wed, and fri|mon/wed/fri|weekly on mon,weds,fri"),
    ("0 9 * * 1,5,6,0", "every fri-mon"),
    ("0 9 * * 2,4", "every tues and thurs"),
    ("0 9 1 * *", "monthly|every month|monthly on the 1st|on the first day of each month"),
    ("0 9 1,15 * *", "on the 1st and 15th of every month|monthly on days 1, 15"),
    ("0 9 22 * *", "monthly on the twenty-second|every 22nd|every month on day 22"),
    ("0 9 L * *", "monthly on the last day|last day of the month|at the end of every month"),
    ("0 9 LW * *", "last working day of the month"),
    ("0 9 * * 5L", "every last friday|on the last fri of each month"),
    ("0 9 * * 2#1,2#3", "first and third tuesday of the month"),
    ("0 9 1 1,4,7,10 *", "quarterly|every quarter"),
    ("0 9 1 1 *", "yearly|annually|every year"),
    ("0 9 3 9 *", "every year on sept 3rd|yearly on the 3rd of September|every 3 sep"),
    ("0 9 * 11 4#4", "every year on the fourth thursday of november"),
]
REFUSED = [
    ("morning or evening", "every day at 9|at 9|at nine|9 o'clock|daily at 9 and 5pm"),
    ("noon or midnight", "at 12"),
    ("not a time of day", "at 24:00|at 13pm|at 9:60"),
    ("not in the evening", "at 9am in the evening"),
    ("at what time", "tonight|nightly|tomorrow afternoon"),
    ("that day or the next", "monday night at 2"),
    ("day or month could be first", "01/02/2030|on 1.2.2030 at 9am|on 01.06"),
    ("four-digit year", "25/12/30"),
    ("does not exist", "2030-02-30|feb 30|every 30 feb|monthly on the 32nd|monthly on the 0th"),
    ("hour must be", "2030-06-01T25:00"),
    ("is a saturday", "monday 1 june 2030"),
    ("on which day", "next week|june 2030|this weekend"),
    ("does not say when", "twice a day|biweekly|3 times a week"),
    ("once or again", "5 minutes"),
    ("no unit for 30", "in 30|every 1h30"),
    ("smallest unit", "every 500ms"),
    ("whole number of seconds", "every 1.5 seconds"),
    ("span of zero", "in 0 minutes"),
    ("not whole days", "in 2 hours at 9am"),
    ("ties an interval", "every 2 days at 9am|every 2 weeks on monday|hourly on weekdays"),
    ("skip days or weeks", "every other monday|every second tuesday|every 5th day"),
    ("differ in length", "every 5 months"),
    ("counts back", "second last day of the month"),
    ("minutes differ", "daily at 9:15am and 5pm"),
    ("does not recur", "tomorrow at 9am and 5pm"),
    ("whole minute", "daily at 09:00:30"),
    ("leaves no day", "weekends except sat and sun"),
    ("belongs in `timezone`", "daily at 9am EST|at 9am Asia/Tokyo|CRON_TZ=UTC 0 9 * * *"),
    ("@reboot is not served", "@reboot"),
    ("none of cron's shortcuts", "@fortnightly"),
    ("has 6 fields.*no seconds", "0 0 9 * * *|0 0 9 ? * MON|* * * * * ls"),
    ("bad minute field", "61 * * * *"),
    ("bad day-of-week field", "0 9 * * funday"),
    ("never fires", "0 0 */31 2 1#5"),
    ("outside the years", "in 999999 weeks|in 9999 years"),
    ("in the past", "today|yesterday at 5pm|2020-01-01T00:00Z"),
    ("not in the future", "now"),
    ("is empty", " |..."),
    ("cannot be read: 'funday'", "funday at 9am|weekly on funday"),
    # Each of these is one dropped word or sign away from a schedule that was not meant.
    ("cannot be read", "in -5 minutes|in 1,5 hours|daily from monday|last 3 days of the month"),
    ("cannot be read", "every day 9h|daily 9am - 5pm|every monday in june|at|2030-06-01 09"),
    ("cannot be read", "every sun day|monday at 9am and friday at 5pm"),
]


def cases(table):
    return [(phrase, meaning) for meaning, phrases in table for phrase in phrases.split("|")]


def read(phrase, now=FRIDAY_NOON):
    return read_phrase(phrase, BERLIN, now)


@pytest.mark.parametrize(("phrase", "local"), cases(ONCE))
def test_a_phrase_for_one_moment(phrase, local):
    timing = read(phrase)
    assert timing.first == datetime.fromisoformat(local).replace(tzinfo=BERLIN)
    assert timing.normalized == f"once at {local} Europe/Berlin"
    assert timing.cron is timing.interval_seconds is None


@pytest.mark.parametrize(("phrase", "meaning"), cases(INTERVALS))
def test_a_phrase_for_an_interval(phrase, meaning):
    timing = read(phrase)
    assert (timing.interval_seconds, timing.normalized) == meaning
    assert (timing.first - FRIDAY_NOON).total_seconds() == timing.interval_seconds


@pytest.mark.parametrize(("phrase", "cron"), cases(RULES))
def test_a_phrase_for_a_cron_rule(phrase, cron):
    timing = read(phrase)
    assert (timing.cron, timing.interval_seconds) == (cron, None)
    assert timing.first == read(cron).first


@pytest.mark.parametrize(("phrase", "cause"), cases(REFUSED))
def test_a_refusal_names_its_cause(phrase, cause):
    with pytest.raises(Invalid, match=cause):
        read(phrase)


@pytest.mark.parametrize(
    ("phrase", "normalized"),
    [
        ("daily", "every day at 09:00"),
        ("weekly", "every monday at 09:00"),
        ("weekends at 10am and 4pm", "every saturday and sunday at 10:00 and 16:00"),
        ("monthly", "on the 1st of every month at 09:00"),
        ("monthly on the 31st", "on the 31st of every month, where it exists, at 09:00"),
        ("yearly", "on the 1st of january at 09:00"),
        ("@weekly", "cron 0 0 * * 0"),
    ],
)
def test_normalized_says_what_the_phrase_left_out(phrase, normalized):
    assert read(phrase).normalized == f"{normalized} Europe/Berlin"


def test_a_month_from_its_31st_is_the_next_months_last_day():
    timing = read("in a month", datetime(2027, 1, 31, 12, tzinfo=BERLIN).astimezone(UTC))
    assert timing.first == datetime(2027, 2, 28, 12, tzinfo=BERLIN)


def test_the_documented_phrases_are_read_or_refused_as_their_tables_say():
    page = (Path(__file__).parents[2] / "docs/schedules.md").read_text()

    def column(heading, number):
        rows = page[page.index(heading) :].partition("\n\n")[0].splitlines()
        return re.findall("`(.+?)`", "".join(row.split("|")[number] for row in rows))

    served, refused = column("| Kind |", 2), column("| Refused |", 1)
    assert served and refused and all(map(read, served))
    for phrase in refused:
        with pytest.raises(Invalid):
            read(phrase)
