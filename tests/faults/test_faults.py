from itertools import islice

import pytest

from tests.faults.errand_history import WORDS, Errand, check_errand
from tests.faults.history import INTERRUPTED, History, check
from tests.faults.schedule import FAULTS, schedule
from tests.faults.stage import Stage


@pytest.mark.parametrize(
    ("history", "violations"),
    [
        ({"readers": ["abc"], "outcome": INTERRUPTED, "owner_harmed": True}, {}),
        ({"readers": ["abc", "ac", ""]}, {"events lost": 4}),
        ({"readers": ["abbca"]}, {"events repeated": 2}),
        ({"readers": ["acb"]}, {"events out of order": 1}),
        ({"readers": ["abxc"]}, {"events never written": 1}),
        ({"readers": ["abxc"], "in_doubt": {"x"}}, {"writes that failed despite retries": 1}),
        ({"outcome": "open"}, {"runs left open": 1}),
        ({"outcome": INTERRUPTED}, {"live runs ended by mistake": 1}),
        ({"outcome": INTERRUPTED, "owners": [1, 2, 3], "crashes": 3}, {}),
        (
            {"outcome": INTERRUPTED, "owners": [1, 2, 3], "crashes": 2, "owner_harmed": True},
            {"resumable runs failed before their third crash": 1},
        ),
    ],
)
def test_the_checker_counts_each_way_that_a_history_can_be_broken(history, violations):
    written = {value: (0, position) for position, value in enumerate("abc")}
    assert +check([History(written, **history)]) == violations


REPEATED, TWICE = {"steps repeated": 1}, {"decisions applied twice": 1}
LOST = {"text or rows of durable runs lost": 1}


@pytest.mark.parametrize(
    ("errand", "violations"),
    [
        ({"called": {"plain": [1, 3, 2]}, "returned": {"plain": [3, 3]}}, {}),
        ({"called": {"plain": [1, 2]}, "returned": {"plain": [1]}}, REPEATED),
        ({"called": {"plain": [1, 1]}}, REPEATED),
        ({"called": {"plain": [1, 2]}, "stored": ["plain", "plain"]}, REPEATED),
        ({"called": {"once": [1, 2]}, "returned": {"once": [2]}}, REPEATED),
        ({"called": {"rows": [1, 2]}, "rows": ["rows", "rows"]}, REPEATED),
        ({"called": {"rows": [1]}, "returned": {"rows": [1]}}, LOST),
        ({"accepted": {"open": [1]}, "announced": {"open": [1]}, "decided": {"open": [1, 1]}}, {}),
        ({"accepted": {"open": [1, 2]}}, TWICE),
        ({"announced": {"open": [1, 1]}}, TWICE),
        ({"accepted": {"timed": [1]}, "decided": {"timed": [None]}}, TWICE),
        ({"texts": [WORDS, WORDS[:2] + WORDS], "finished": True}, {"text doubled": 2}),
        ({"texts": [WORDS[1:]], "finished": True}, LOST),
        ({"waiting": True}, {"runs never woken": 1}),
        ({"error": "interrupted"}, {"durable runs failed": 1}),
    ],
)
def test_the_checker_counts_each_way_that_a_durable_run_can_go_wrong(errand, violations):
    assert +check_errand(Errand(**errand)) == violations


@pytest.mark.timeout(400)
@pytest.mark.long
def test_every_fault_once_breaks_no_promise():
    with Stage(seed=7, with_lasting=True) as stage:
        for fault in islice(schedule(stage.chance), len(FAULTS)):
            stage.suffer(fault)
        counts, _ = stage.finish()
    assert +counts == {}
    assert stage.resumptions > 0 and stage.exercised["questions"] > 0


@pytest.mark.timeout(400)
@pytest.mark.long
def test_a_rolling_restart_fails_no_write_and_strands_no_reader():
    with Stage(seed=8) as stage:
        stage.rolling_restart()
        counts, longest_wait = stage.finish()
    assert +counts == {} and 0 < longest_wait < 15
