"""The main job: how many answers one worker holds while they keep beginning and ending."""

import contextlib
import math
import sys

import httpx

from arbiter.conversations.conversation import Owner
from benchmarks.arrivals import LATE_MS, USERS, arrive, turn
from benchmarks.databases import FLUSH_SECONDS, wal_bytes
from benchmarks.servers import Answers, Dbos
from tests.support.postgres import Cluster, sql
from tests.support.waiting import until

HELD = f"Answers held with p99 under {LATE_MS} ms"
PLAIN, FAST, SLOW = "A plain generator", "Arbiter", "Arbiter, 5 ms flush"
EARLIER_TURNS = 20
#: How long a load lasts: in the search, when it is to count, and in overload.
TRY_SECONDS, SECONDS, OVERLOAD_SECONDS = 10, 60, 30
#: Postgres's default time between checkpoints. After each, it logs whole pages for a while.
CHECKPOINT_SECONDS = 300

_COPY_CHAT = """
WITH made AS (
    INSERT INTO arbiter.conversations (key, owner, user_name, tenant, chat_id, title, last_message)
    SELECT new.*, tenant, chat_id, title, last_message
    FROM arbiter.conversations, unnest(%s, %s, %s) AS new RETURNING id)
INSERT INTO arbiter.messages
SELECT made.id, n, parent, message_id, role, status, request_id, digest, body, words
FROM made, arbiter.messages ORDER BY made.id, n
"""
_CUT_BACK = f"""DELETE FROM arbiter.messages WHERE n > {2 * EARLIER_TURNS};
                UPDATE arbiter.conversations SET last_message = {2 * EARLIER_TURNS}"""
_UNCOMPACTED = "SELECT count(*) FROM arbiter.streams WHERE compact_after IS NOT NULL"


class Chats(Answers):
    """Arbiter's chat route. Each user has a chat with twenty earlier turns."""

    app = "benchmarks.answers_app:app"

    def __enter__(self):
        super().__enter__()
        for _ in range(EARLIER_TURNS):
            httpx.post(f"{self.url}/api/chat", json=turn("0"), headers={"X-User": "first"})
        owners = [Owner("default", str(user)) for user in range(USERS)]
        rows = [(owner.key("c"), owner.key(), f'"{owner.user}"') for owner in owners]
        sql(self.database, _COPY_CHAT, list(map(list, zip(*rows, strict=True))))
        self.settle()
        return self

    def count(self, statement):
        return int(sql(self.database, statement)[0][0])

    def settle(self):
        super().settle()
        until(lambda: not self.count(_UNCOMPACTED), 120)
        sql(self.database, _CUT_BACK)
        sql(self.database, "VACUUM ANALYZE")


def holds(server, answers, seconds):
    result = arrive(server.port, answers, seconds)
    verdict = "held" if result.held else "refused" if result.refusals else "late"
    name, p99 = type(server).__name__, result.tokens.p99
    print(f"{name}, {answers} answers for {seconds} s: {verdict}, p99 {p99} ms", file=sys.stderr)
    server.settle()
    return result.held


def most_answers(server, guess):
    """Search with short loads, and then go down by twentieths until one lasts the whole minute."""
    held, missed = 0, math.inf
    while missed > max(held * 1.08, held + 1):
        if holds(server, guess, TRY_SECONDS):
            held = guess
        else:
            missed = guess
        middle = (max(held, missed // 2) + missed) // 2
        guess = math.ceil(held * 1.25) if missed == math.inf else middle
    while held and not holds(server, held, SECONDS):
        held = int(held * 0.95)
    return held


def _half_load(report, server, most):
    sql(server.database, "CHECKPOINT")
    before = wal_bytes(server.database)
    result = arrive(server.port, most // 2, CHECKPOINT_SECONDS)
    until(lambda: not server.count(_UNCOMPACTED))
    wal = (wal_bytes(server.database) - before) / result.tokens.total()
    report.target("At half of that load: to the first byte, p99", result.first_bytes.p99, "≤", 100)
    report.target("At half of that load: bytes of WAL for a token", wal, "≤", 150)
    report.note("At half of that load: a token, p99", "ms", FAST, result.tokens.p99)
    server.settle()


def _overload(report, server, most):
    runs = "SELECT count(*) FROM arbiter.runs"
    work, before = "At three times that load", server.count(runs)
    result = arrive(server.port, 3 * most, OVERLOAD_SECONDS, overloads=True)
    answered = result.first_bytes.total()
    report.note(f"{work}: runs to compact at its end", "runs", FAST, server.count(_UNCOMPACTED))
    report.note(f"{work}: answers begun", "a second", FAST, answered / OVERLOAD_SECONDS)
    report.note(f"{work}: a token, p99", "ms", FAST, result.tokens.p99)
    report.target(f"{work}: runs with no response", server.count(runs) - before - answered, "≤", 0)
    report.target(f"{work}: a refusal, p99", result.refusals.p99, "≤", 1000)
    report.target(f"{work}: a Stop, p99", result.stops.p99, "≤", 1000)
    report.target(f"{work}: /readyz, p99", result.readiness.p99, "≤", 1000)


def answers(bench):
    report = bench.report
    bench.flask.settle()
    report.note(HELD, "answers", PLAIN, plain := most_answers(bench.flask, 800))
    for system, flush in [(FAST, 0), (SLOW, FLUSH_SECONDS)]:
        with (
            contextlib.closing(Cluster(slow_disk=bool(flush))) as cluster,
            Chats(bench.folder, cluster.new_database()) as server,
        ):
            if flush:
                cluster.flush_seconds = flush
            report.note(HELD, "answers", system, most := most_answers(server, int(0.6 * plain)))
            report.ratio(HELD, system, PLAIN, "≥", 0.6)
            if not flush:
                _half_load(report, server, most)
                _overload(report, server, most)
    with (
        contextlib.closing(Cluster()) as cluster,
        Dbos(bench.folder, cluster.new_database("template0")) as server,
    ):
        report.note(HELD, "answers", "DBOS", most_answers(server, 6))
    report.ratio(HELD, FAST, "DBOS", "≥", 5)
