"""The main job: how many answers one worker holds at once, each at fifty tokens a second."""

import contextlib
import math
import sys
import time

from benchmarks import tokens
from benchmarks.databases import FLUSH_SECONDS
from benchmarks.load import Target, drive
from benchmarks.servers import Answers, Dbos
from tests.support.postgres import Cluster

HELD = "Tokens held with p99 under 250 ms"
AT_500 = "500 answers at once, p99"
P99_MS = 250
PLAIN = "A plain generator"


def p99_ms(server, answers):
    """Counted from when each token was due. Infinite if the server falls behind for good."""
    lead = 1 + answers * server.seconds_to_open
    target = Target(server.port, f"/answer?begin={time.monotonic() + lead}")
    count, limit = tokens.RATE * tokens.SECONDS, math.ceil(lead + tokens.SECONDS + 1)
    try:
        result = drive(
            target, readers=answers, streams=answers, stored=count, timed=1, limit=limit
        ).p99_ms
    except RuntimeError:
        result = math.inf
    server.settle()
    print(f"{type(server).__name__}, {answers} answers: p99 {result:.0f} ms", file=sys.stderr)
    return result


def most_answers(server, guess):
    """To within a tenth."""
    held, missed = 0, math.inf
    while missed > max(held * 1.1, held + 1):
        if p99_ms(server, guess) < P99_MS:
            held = guess
        else:
            missed = guess
        guess = (
            math.ceil(held * 1.4) if missed == math.inf else (max(held, missed // 3) + missed) // 2
        )
    return held


def answers(bench):
    report = bench.report
    report.note(HELD, "tokens/s", PLAIN, tokens.RATE * most_answers(bench.flask, 700))
    report.note(AT_500, "ms", PLAIN, p99_ms(bench.flask, 500))
    for disk, flush in [("fast disk", 0), ("5 ms flush", FLUSH_SECONDS)]:
        with contextlib.closing(Cluster(slow_disk=bool(flush))) as cluster:
            if flush:
                cluster.flush_seconds = flush
            with Answers(bench.folder, cluster.new_database()) as server:
                report.note(
                    HELD, "tokens/s", f"Arbiter, {disk}", tokens.RATE * most_answers(server, 600)
                )
                report.note(AT_500, "ms", f"Arbiter, {disk}", p99_ms(server, 500))
            with Dbos(bench.folder, cluster.new_database("template0")) as server:
                report.note(
                    HELD, "tokens/s", f"DBOS, {disk}", tokens.RATE * most_answers(server, 8)
                )
        report.ratio(HELD, f"Arbiter, {disk}", PLAIN, "≥", 0.6)
        report.ratio(HELD, f"Arbiter, {disk}", f"DBOS, {disk}", "≥", 5)
        report.target(
            f"{AT_500}, ms: Arbiter, {disk}",
            report.works[AT_500].median(f"Arbiter, {disk}"),
            "≤",
            P99_MS,
        )
