"""`make bench`: every workload on every server, in interleaved rounds."""

import contextlib
import math
import shutil
import sys
import time
from functools import cached_property, partial
from pathlib import Path

import click
import psutil

from benchmarks import (
    answers,
    backlogs,
    chats,
    claims,
    databases,
    durable,
    from_sql,
    scale,
    stalls,
    viewers,
)
from benchmarks.backlogs import EVENTS
from benchmarks.load import drive
from benchmarks.report import Report
from benchmarks.servers import Arbiter, ArbiterOn, DurableStreams, FlaskSse, Nchan, StockCluster
from tests.support.folders import open_folder

REPLAY, STOCK, COPY = "Replay", "Arbiter, stock Postgres", "COPY of a plain table, stock Postgres"
RESUME, BATCHED = "Resume after a restart, 100 events behind", "Arbiter, batches across streams"
FAN_OUT, P99, P50 = "1000 readers flat out", "1000 readers at 20 events/s, p99", "One reader, p50"
APPENDS, STREAMS = "Appends on 64 connections", "1000 streams with one reader each"
IDLE_READERS, IDLE_SECONDS = 10_000, 30


class Bench:
    def __init__(self, stack, rounds):
        self.folder = open_folder()
        stack.callback(shutil.rmtree, self.folder)
        self._stack = stack
        self.report, self.rounds = Report(), range(rounds)
        self.short_rounds = range(3 * rounds)  # A replay takes a fraction of a second.

    # Each server starts at its first use, so a part that needs no peer runs without any.
    arbiter = cached_property(lambda self: self._stack.enter_context(Arbiter(self.folder)))
    nchan = cached_property(lambda self: self._stack.enter_context(Nchan(self.folder)))
    flask = cached_property(lambda self: self._stack.enter_context(FlaskSse(self.folder)))
    durable_streams = cached_property(
        lambda self: self._stack.enter_context(DurableStreams(self.folder))
    )

    @property
    def live(self):
        return {"Arbiter": self.arbiter, "Nchan": self.nchan, "Flask-SSE": self.flask}

    def measure(self, work, unit, system, target, value, **load):
        result = drive(target, **load)
        self.report.note(work, unit, system, value(result))
        server = system.partition(",")[0]
        self.report.busiest[server] = max(result.own_load, self.report.busiest[server])
        print(
            f"{work}: {system} {value(result):,.2f} {unit}, generator {result.own_load:.0%}",
            file=sys.stderr,
        )
        return result

    def compare(self, work, unit, value, **load):
        results = []
        for _ in self.rounds:
            for system, server in self.live.items():
                # Flask-SSE loses what is published before its readers have all subscribed.
                hold = 3 if server is self.flask and load["readers"] > 1 else 0
                result = self.measure(work, unit, system, server.fresh(), value, hold=hold, **load)
                results.append((system, result))
        return results

    def replay(self):
        with contextlib.ExitStack() as stack:
            stock = stack.enter_context(contextlib.closing(StockCluster()))
            on_stock = stack.enter_context(ArbiterOn(self.folder, database := stock.new_database()))
            over_sse, catch_up = self.durable_streams.filled(EVENTS)
            targets = {
                "Arbiter": backlogs.named(self.arbiter, "replay", EVENTS),
                STOCK: backlogs.named(on_stock, "replay", EVENTS),
                "Durable Streams, SSE": over_sse,
                "Durable Streams, plain GET": catch_up,
            }
            backlogs.settle(self.arbiter)
            copy = backlogs.plain_table(stock, database)
            for target in targets.values():
                drive(target, readers=1, stored=EVENTS)  # Warms every cache.
            for _ in self.short_rounds:
                for system, target in targets.items():
                    self.measure(
                        REPLAY, "events/s", system, target, deliveries, readers=1, stored=EVENTS
                    )
                self.report.note(REPLAY, "events/s", COPY, EVENTS / copy())
        self.report.ratio(REPLAY, STOCK, COPY, "≥", 0.5)
        self.report.ratio(REPLAY, "Arbiter", "Durable Streams, SSE", "≥", 1.5)

    def fan_out(self):
        load = {"readers": 1000, "writers": 8, "timed": 1}
        for system, result in self.compare(FAN_OUT, "deliveries/s", deliveries, **load):
            self.report.note(f"{FAN_OUT}, p99", "ms", system, result.p99_ms)
        self.report.ratio(FAN_OUT, "Arbiter", "Nchan", "≥", 1)
        self.report.ratio(FAN_OUT, "Arbiter", "Flask-SSE", "≥", 15)

    def latency(self):
        self.compare(P99, "ms", lambda r: r.p99_ms, readers=1000, writers=8, rate=20, seconds=8)
        self.compare(P50, "ms", lambda r: r.p50_ms, readers=1, writers=1, rate=100)
        self.report.ratio(P99, "Arbiter", "Nchan", "≤", 1.5)
        self.report.ratio(P50, "Arbiter", "Flask-SSE", "≤", 1.3)

    def appends(self):
        measure = partial(
            self.measure, APPENDS, "events/s", value=lambda r: r.written / r.seconds, writers=64
        )
        for _ in self.rounds:
            measure("Arbiter, single", self.arbiter.fresh())
            self.flask.fresh()
            measure("An empty Flask route", self.flask.empty_route)
            measure("Arbiter, batches of 500", self.arbiter.fresh(), batch=500, seconds=2)
            backlogs.settle(self.arbiter)
        self.report.ratio(APPENDS, "Arbiter, single", "An empty Flask route", "≥", 0.7)
        self.report.ratio(APPENDS, "Arbiter, batches of 500", "Arbiter, single", "≥", 30)

    def many_streams(self):
        load = {"readers": 1000, "streams": 1000, "seconds": 5}
        measure = partial(self.measure, STREAMS, "deliveries/s", value=deliveries, **load)
        for _ in self.rounds:
            measure(BATCHED, self.arbiter.fresh_in_batches(), writers=4, batch=500)
            measure("Arbiter, single posts", self.arbiter.fresh(), writers=1000)
            measure("Nchan, single posts", self.live["Nchan"].fresh(), writers=1000)
            measure("Flask-SSE, single posts", self.flask.fresh(), writers=1000, hold=3)
        self.report.ratio(STREAMS, BATCHED, "Nchan, single posts", "≥", 0.5)

    def resume(self):
        """Each reader has a stream of its own. If one is refused, the time is infinite."""
        target = backlogs.missed(self.arbiter, streams=5000, events=100)
        for _ in self.rounds:
            for readers in (1000, 5000):
                self.arbiter.new_worker()
                try:
                    seconds = drive(target, readers=readers, streams=readers, stored=100).seconds
                except RuntimeError:
                    seconds = math.inf
                self.report.note(
                    RESUME,
                    "ms a reader",
                    f"Arbiter, {readers} readers",
                    1000 * seconds / readers,
                )
        self.report.ratio(RESUME, "Arbiter, 5000 readers", "Arbiter, 1000 readers", "≤", 1.3)

    def idle(self):
        memory, cpu = "Memory for an idle reader", "CPU for 10,000 idle readers"

        def watch(worker, before):
            used = sum(worker.cpu_times()[:2])
            time.sleep(IDLE_SECONDS)  # Each reader gets one heartbeat in this time.
            share = (sum(worker.cpu_times()[:2]) - used) / IDLE_SECONDS
            self.report.note(cpu, "% of a core", "Arbiter", 100 * share)
            grown = worker.memory_info().rss - before
            self.report.note(memory, "KiB", "Arbiter", grown / 1024 / IDLE_READERS)

        for _ in self.rounds[:1]:  # It is steady, and takes a minute.
            self.arbiter.new_worker()
            watching = partial(watch, self.arbiter.worker, self.arbiter.worker.memory_info().rss)
            load = {"readers": IDLE_READERS, "writers": 1, "rate": 1, "seconds": 1}
            drive(self.arbiter.fresh(), watching, hold=IDLE_SECONDS + 1, **load)
        self.report.target(f"{memory}, KiB", self.report.works[memory].median("Arbiter"), "≤", 24)
        self.report.target(
            f"{cpu}, % of a core", self.report.works[cpu].median("Arbiter"), "≤", 1.5
        )

    answers, claims, stalls = answers.answers, claims.claims, stalls.stalls
    chats, durable, from_sql = chats.chats, durable.durable, from_sql.from_sql
    scale, viewers = scale.scale, viewers.viewers
    slow_disk, standby, snapshot = databases.slow_disk, databases.standby, databases.snapshot


def deliveries(result):
    return result.delivered / result.seconds


PARTS = ("answers", "replay", "latency", "fan_out", "many_streams", "appends", "resume", "idle")
PARTS += ("chats", "durable", "claims", "slow_disk", "from_sql", "stalls", "standby", "snapshot")
PARTS += ("viewers", "scale")


@click.command()
@click.option("--rounds", default=3, show_default=True)
@click.option(
    "--chart", type=click.Path(path_type=Path), default="docs/benchmarks.svg", show_default=True
)
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
def main(rounds, chart, parts):
    """Run the named parts, or all of them and then draw the chart."""
    with contextlib.ExitStack() as stack:
        bench = Bench(stack, rounds)
        for part in parts or PARTS:
            psutil.cpu_times_percent()
            getattr(bench, part)()
            bench.report.stolen[part] = psutil.cpu_times_percent().steal
    print(bench.report.markdown())
    if not parts:
        chart.write_text(
            bench.report.chart([answers.HELD, REPLAY, FAN_OUT, P99, P50, APPENDS, STREAMS])
        )


main()
