import multiprocessing
import random
import threading
import time
from array import array
from itertools import islice
from types import SimpleNamespace

import pytest

from tests.faults.chat_history import Turn, check_turn, tokens
from tests.faults.errand_history import WORDS, Errand, check_errand
from tests.faults.history import INTERRUPTED, Aftermath, History, Ledger, check, check_aftermaths
from tests.faults.schedule import rounds, run_round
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


@pytest.mark.parametrize(
    ("second_position", "seen", "violations"),
    [
        (3, [7, 8, 4], {}),
        (3, [7, 4], {"events lost": 1}),
        (3, [7, 8, 8, 4], {"events repeated": 1}),
        (3, [4, 7, 8], {"events out of order": 1}),
        (2, [7, 8, 4], {"events out of order": 1}),
    ],
)
def test_a_ledger_hides_no_violation(second_position, seen, violations):
    ledger = Ledger([(second_position, range(4, 5)), (1, range(7, 9))], readers=[array("q", seen)])
    assert +check([ledger.history()]) == violations


@pytest.mark.parametrize(
    ("aftermath", "violations"),
    [
        (Aftermath({"a"}, {"a"}, "could not extend file: No space left on device"), {}),
        (Aftermath({"a", "b"}, {"a", "c"}), {"leases lost by mistake": 1}),
        (Aftermath(log="The database is away"), {"full disks that no log named": 1}),
    ],
)
def test_the_checker_counts_a_lost_lease_and_a_silent_log(aftermath, violations):
    assert {name: n for name, n in check_aftermaths([aftermath]).items() if n} == violations


A, B, *_ = ANSWER = tokens("m1")
WHOLE, REST = "".join(ANSWER), "".join(ANSWER[2:])
DIFFERS, MISTAKE = {"answers stored otherwise than read": 1}, {"answers ended by mistake": 1}
DOUBLED = {"messages stored or answered twice": 1}
LEFT = {"refusals that left a message or a run": 1}
STOPPED = {"read": A, "ending": "abort", "answers": [(A, "stopped")]}
FAILED = {"read": A, "ending": "error", "answers": [(A, "failed")]}
REFUSED = {"admitted": False, "refused": True, "read": None, "copies": 0, "answers": []}


@pytest.mark.parametrize(
    ("turn", "violations"),
    [
        ({}, {}),
        ({"read": A + REST}, {"tokens lost": 1} | DIFFERS),
        ({"read": None, "answers": [(A + REST, None)]}, {"tokens lost": 1}),
        ({"read": A + WHOLE}, {"tokens repeated": 1} | DIFFERS),
        ({"read": B + A + REST}, {"tokens out of order": 1} | DIFFERS),
        ({"ending": None}, DIFFERS),
        (STOPPED | {"stopped": True}, {}),
        (STOPPED | {"stopped": True, "read": A + B}, {"tokens never stored": 1} | DIFFERS),
        (STOPPED | {"owner_harmed": True}, MISTAKE),
        (FAILED | {"owner_harmed": True}, {}),
        (FAILED | {"stopped": True}, MISTAKE),
        ({"read": None, "answers": []}, MISTAKE),
        ({"copies": 0}, {"messages lost": 1}),
        ({"copies": 2}, DOUBLED),
        ({"owners": [1, 2]}, DOUBLED),
        (REFUSED, {}),
        (REFUSED | {"copies": 1}, LEFT),
        (REFUSED | {"owners": [1]}, LEFT),
        ({"left_behind": True}, LEFT),
        ({"running": True}, {"chats left running": 1}),
    ],
)
def test_the_checker_counts_each_way_that_a_chat_can_go_wrong(turn, violations):
    sound = {"read": WHOLE, "ending": "finish", "copies": 1, "answers": [(WHOLE, None)]}
    assert +check_turn(Turn("m1", **sound | turn)) == violations


def test_a_turn_finds_its_copies_and_their_versions():
    ours, other = ({"id": name, "role": "user"} for name in ("m1", "m2"))
    answer = {"role": "assistant", "parts": [{"type": "text", "text": A}], "status": "stopped"}
    (turn := Turn("m1")).find_in([ours, answer, other, answer, ours | {"versions": ["4", "5"]}])
    assert (turn.copies, turn.answers) == (3, [(A, "stopped")])


def test_faults_overlap_unless_they_clash():
    [faults], on, pairs = islice(rounds(random.Random(1)), 1, 2), [], []

    def suffer(fault):
        on.append(fault)
        pairs.extend((fault, other) for other in list(on) if other is not fault)
        time.sleep(0.002)
        on.remove(fault)
        done.append(fault.name)

    done = []
    run_round(faults, suffer)
    assert sorted(done) == sorted(fault.name for fault in faults)
    assert pairs and not any(one.clashes_with(other) for one, other in pairs)


def test_a_stage_whose_load_has_died_still_finishes_and_fails():
    stage = Stage(seed=1)
    stage.signals = SimpleNamespace(stop=threading.Event())
    stage._results, sender = multiprocessing.Pipe(duplex=False)
    sender.close()
    assert +stage.finish()[0] == {"errors that cut the soak short": 1}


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
        ({"error": "interrupted", "crashes": 2}, {"durable runs failed": 1}),
        ({"error": "interrupted", "crashes": 3}, {}),
    ],
)
def test_the_checker_counts_each_way_that_a_durable_run_can_go_wrong(errand, violations):
    assert +check_errand(Errand(**errand)) == violations


@pytest.mark.timeout(400)
@pytest.mark.long
def test_every_fault_once_breaks_no_promise():
    with Stage(seed=7, with_lasting=True) as stage:
        run_round(next(rounds(stage.chance)), stage.suffer)
        counts, _ = stage.finish()
    assert +counts == {}
    assert stage.exercised["resumable runs that went on elsewhere"] and stage.exercised["questions"]
    assert stage.exercised["answers that ended in finish"]


@pytest.mark.timeout(400)
@pytest.mark.long
def test_a_rolling_restart_fails_no_write_and_strands_no_reader():
    with Stage(seed=8) as stage:
        stage.rolling_restart()
        counts, longest_wait = stage.finish()
    assert +counts == {} and 0 < longest_wait < 15
