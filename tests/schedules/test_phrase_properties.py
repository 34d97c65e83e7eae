"""What holds for every phrase. The release's own reader is the oracle for what it accepted."""

import runpy
import time
from dataclasses import astuple
from datetime import UTC, datetime
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
from cronsim import CronSim
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from arbiter.errors import Invalid
from arbiter.schedules.phrases import read_phrase
from tests.schedules.test_spellings import INTERVALS, ONCE, REFUSED, RULES, cases
from tests.support.release import FIRST, checkout

ZONES = ["UTC", "America/New_York", "Europe/Berlin", "Australia/Lord_Howe", "Pacific/Kiritimati"]
#: An ordinary moment, a leap day, and the nights on which New York's and Berlin's clocks change.
NOWS = ["2027-01-08 11:00:00.5", "2028-02-29 23:59", "2027-03-14 06:45", "2027-11-07 05:45"]
NOWS += ["2027-03-28 00:30", "2027-10-31 00:30"]
zones = st.sampled_from(ZONES).map(ZoneInfo)
nows = st.sampled_from([datetime.fromisoformat(now).replace(tzinfo=UTC) for now in NOWS])
ORDINARY = {"zone": ZoneInfo("UTC"), "now": datetime(2027, 1, 8, tzinfo=UTC)}

PHRASES = [phrase for phrase, _ in cases(ONCE + INTERVALS + RULES + REFUSED)]
WORDS = sorted({word for phrase in PHRASES for word in phrase.split()})
WORDS += ["0", "9" * 30, "9999-12-31", "0001-01-01", "²", "\u0663", "\ud800", "\0", "-", "/", ":"]


@pytest.fixture(scope="module")
def release():
    return SimpleNamespace(**runpy.run_path(checkout(FIRST) / "arbiter/api/schedules/phrases.py"))


def one_of(choices):
    return st.sampled_from(choices.split("|"))


def joined(*parts, between=" "):
    return st.tuples(*parts).map(lambda said: between.join(map(str, said)))


@st.composite
def changed_phrases(draw):
    """A known phrase with a word put in or replaced, which gets further than random words do."""
    words = draw(st.sampled_from(PHRASES)).split()
    at = draw(st.integers(0, len(words)))
    words[at : at + draw(st.integers(0, 1))] = [draw(st.sampled_from(WORDS))]
    return " ".join(words)


any_phrases = st.one_of(
    st.text(max_size=20),
    st.lists(st.sampled_from(WORDS), max_size=6).map(" ".join),
    changed_phrases(),
    joined(st.sampled_from(PHRASES), st.sampled_from(WORDS)),
    # As long as a phrase may be, and repetitive, which is what makes a pattern backtrack.
    joined(one_of("|in |every |at "), st.sampled_from(WORDS).map(lambda w: f"{w} " * 250)),
).map(lambda phrase: phrase[:500])

clocks = st.one_of(
    joined(st.integers(0, 23), one_of("00|05|30|59"), between=":"),
    joined(one_of("1|02|9|11|12"), one_of("|:00|:45"), one_of("am|pm| AM| pm"), between=""),
)
days = one_of(
    "|tomorrow|daily|every day|every weekday|every Sunday|every monday|every saturday"
    "|on 2027-03-14|on 2027-11-07|on 2028-02-29|on 2030-06-01|on 2030-12-11|on 9999-12-30"
)
released_phrases = st.one_of(
    joined(
        one_of("in|every| EVERY "),
        st.one_of(st.just(""), st.integers(1, 120), st.integers(1, 999_999)),
        joined(one_of("second|minute|hour|day|week"), one_of("|s"), between=""),
    ),
    joined(days, st.just("at"), clocks),
    joined(
        one_of("*|0|30|*/15|5-10|0,30|7/20"),
        one_of("*|2|1,2|9-17|*/2|0-22|*/1|0-23"),
        one_of("*|1|31|L|LW|*/2|1,15"),
        one_of("*|3|11|JAN-mar|*/3"),
        one_of("*|0|7|1-5|mon-FRI|sun-sun|0-sun|sat,sun|5L|1#2"),
    ),
)


@settings(max_examples=500)
@given(phrase=any_phrases, zone=zones, now=nows)
@example(phrase="* * */32 * 1#5", **ORDINARY)  # The longest search for a date.
@example(phrase="at " + "1pm and " * 60 + "x", **ORDINARY)
def test_any_phrase_soon_gives_a_cause_or_a_schedule_that_the_release_can_fire(
    release, phrase, zone, now
):
    started = time.process_time()
    try:
        timing = read_phrase(phrase, zone, now)
    except Invalid as refusal:
        cause = refusal.problem.partition("; try one like")[0]
        assert refusal.location == "schedule" and cause not in ("", "cannot be read")
        assert cause.encode()
    else:
        assert timing.first > now and not (timing.cron and timing.interval_seconds)
        if timing.cron and not covers_every_hour(timing.cron):
            assert release.read_phrase(timing.cron, zone, now).first == timing.first
    assert time.process_time() - started < 1


@settings(max_examples=400)
@given(phrase=st.one_of(released_phrases, changed_phrases()), zone=zones, now=nows)
@example(phrase="hourly", **ORDINARY)
def test_a_phrase_that_the_release_accepted_means_what_it_meant(release, phrase, zone, now):
    try:
        meant = release.read_phrase(phrase, zone, now)
    except Invalid:
        assume(False)
    first = meant.first
    if meant.cron and covers_every_hour(meant.cron):
        minute, _, rest = meant.cron.split(maxsplit=2)
        first = release.next_by_cron(f"{minute} * {rest}", zone, now)
    assert astuple(read_phrase(phrase, zone, now)) == (first, *astuple(meant)[1:])


def covers_every_hour(cron):
    return len(CronSim(cron, datetime.min).hours) == 24
