"""What a durable run did, what its reader and answerers saw, and the count of every difference."""

import json
import math
import os
from collections import Counter, defaultdict
from dataclasses import dataclass, field

#: Each question's timeout. Answers race the pause of "early", and the expiry of "timed".
QUESTIONS = {"early": None, "open": None, "timed": 0.5}
WORDS_IN_A_DRAFT = 10
WORDS = [
    word
    for name in QUESTIONS
    for word in (name, *(f"draft:{name}-{number}" for number in range(WORDS_IN_A_DRAFT)))
]
ROWS_TABLE = "CREATE TABLE errand_rows (run text, name text)"
VIOLATIONS = (
    "steps repeated",
    "decisions applied twice",
    "text doubled",
    "runs never woken",
    "text or rows of durable runs lost",
    "durable runs failed",
)


def _lists():
    return defaultdict(list)


@dataclass
class Errand:
    """One durable run. A step's name begins with its kind: plain, draft, rows or once."""

    request_id: str = ""
    #: For each step, the attempts that called it, and the attempts whose results it returned.
    called: dict = field(default_factory=_lists)
    returned: dict = field(default_factory=_lists)
    #: The step of each row that is in the host's table, and of each `run.step` event.
    rows: list = field(default_factory=list)
    stored: list = field(default_factory=list)
    #: For each question: the values that got a 200, that `run.answered` had, and that `ask` gave.
    accepted: dict = field(default_factory=_lists)
    announced: dict = field(default_factory=_lists)
    decided: dict = field(default_factory=_lists)
    #: The words that its reader kept, and those of `done`.
    texts: list = field(default_factory=list)
    #: Whether it has asked a question, and has done nothing since.
    waiting: bool = False
    finished: bool = False
    error: str | None = None
    rewinds: int = 0
    #: When it ran, the pid of each attempt, and how often one of those was harmed meanwhile.
    began: float = 0
    ended: float = math.inf
    owners: dict = field(default_factory=_lists)
    crashes: int = 0

    def exercised(self):
        without_result = [name for name in self.stored if name not in self.returned]
        return {
            "durable runs": 1,
            "durable runs that failed after three crashes": bool(self.error and self.crashes >= 3),
            "steps": len(self.stored),
            "steps called again before they were stored": sum(
                len(calls) > 1 for calls in self.called.values()
            ),
            "steps in doubt": sum(name.startswith("once") for name in without_result),
            "steps whose session failed": sum(name.startswith("rows") for name in without_result),
            "questions": sum(map(len, self.announced.values())),
            "questions that expired": sum(None in values for values in self.announced.values()),
            "rewinds": self.rewinds,
        }


def note(run, what, name, value):
    """Append a line to the file of notes. It is one write, so a kill cannot tear it."""
    with open(os.environ["ERRAND_NOTES"], "a") as notes:
        notes.write(json.dumps([run.request_id, what, name, value]) + "\n")


def add_evidence(errands, notes, rows):
    """Give each errand its lines of the notes, and its rows of the host's table."""
    by_id = defaultdict(Errand, {errand.request_id: errand for errand in errands})
    for request_id, what, name, value in notes:
        getattr(by_id[request_id], what)[name].append(value)
    for request_id, name in rows:
        by_id[request_id].rows.append(name)


def check_errand(errand):
    counts = Counter(dict.fromkeys(VIOLATIONS, 0))
    counts["steps repeated"] = sum(_is_repeated(errand, name) for name in errand.called)
    for name in QUESTIONS:
        announced = errand.announced.get(name, ())
        values = {*errand.accepted.get(name, ()), *announced, *errand.decided.get(name, ())}
        counts["decisions applied twice"] += len(values) > 1 or len(announced) > 1
    lost = sum(name.startswith("rows") and name not in errand.rows for name in errand.returned)
    for words in errand.texts:
        counts["text doubled"] += len(words) - len(set(words))
        lost += errand.finished and list(dict.fromkeys(words)) != WORDS
    counts["text or rows of durable runs lost"] = lost
    counts["runs never woken"] += errand.waiting
    counts["durable runs failed"] += errand.error is not None and errand.crashes < 3
    return counts


def _is_repeated(errand, name):
    calls, results = errand.called[name], set(errand.returned.get(name, ()))
    return (
        len(calls) > (1 if name.startswith("once") else len(set(calls)))
        or len(results) > 1
        # An earlier attempt may call it late, after a freeze. A later one must find it stored.
        or any(call > result for call in calls for result in results)
        or errand.rows.count(name) > 1
        or errand.stored.count(name) > 1
    )
