"""`make bench`: every workload on every server, in interleaved rounds."""

import contextlib
import re
import shutil
import sys
import time
from functools import partial
from pathlib import Path

import click
import psutil

from benchmarks import backlogs, databases
from benchmarks.backlogs import EVENTS
from benchmarks.load import drive
from benchmarks.report import Report
from benchmarks.servers import Arbiter, DurableStreams, FlaskSse, Nchan
from tests.support.postgres import open_folder

REPLAY, DIALECTS = "Replay", "Replay by dialect"
FAN_OUT, P99, P50 = "1000 readers flat out", "1000 readers at 20 events/s, p99", "One reader, p50"
APPENDS, CHATS = "Appends on 64 connections", "1000 streams with one reader each"
IDLE_READERS, IDLE_SECONDS = 10_000, 30


class Bench:
    def __init__(self, stack, rounds):
        self.folder = folder = open_folder()
        stack.callback(shutil.rmtree, folder)
        servers = (Arbiter, Nchan, FlaskSse, DurableStreams)
        self.arbiter, nchan, self.flask, self.durable = (
            stack.enter_context(s(folder)) for s in servers
        )
        self.live = {"Arbiter": self.arbiter, "Nchan": nchan, "Flask-SSE": self.flask}
        self.report, self.rounds = Report(), range(rounds)
        self.short_rounds = range(3 * rounds)  # A replay takes a fraction of a second.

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
        for _ in self.rounds:
            for system, server in self.live.items():
                # Flask-SSE loses what is published before its readers have all subscribed.
                self.measure(work, unit, system, server.fresh(), value, hold=3, **load)

    def replay(self):
        named = backlogs.named(self.arbiter, "replay", EVENTS)
        dialects = {"named stream": (named, EVENTS)} | backlogs.other_dialects(self.arbiter)
        over_sse, catch_up = self.durable.filled(EVENTS)
        targets = {
            "Arbiter": named,
            "Durable Streams, SSE": over_sse,
            "Durable Streams, plain GET": catch_up,
        }
        backlogs.settle(self.arbiter)
        stream_id = self.arbiter.psql(
            "SELECT id FROM arbiter.streams WHERE name = 'replay'"
        ).strip()
        copy = f"""COPY (SELECT seq, type, data FROM arbiter.events
                         WHERE stream_id = {stream_id} ORDER BY seq) TO STDOUT"""
        for target, count in [*dialects.values(), *((each, EVENTS) for each in targets.values())]:
            drive(target, readers=1, stored=count)  # Warms every cache.
        for _ in self.short_rounds:
            for system, target in targets.items():
                self.measure(
                    REPLAY, "events/s", system, target, deliveries, readers=1, stored=EVENTS
                )
            timed = self.arbiter.psql(r"\o /dev/null", copy, r"\timing on", copy)
            seconds = float(re.search(r"Time: ([\d.]+)", timed)[1]) / 1000
            self.report.note(REPLAY, "events/s", "COPY by psql", EVENTS / seconds)
            for name, (target, count) in dialects.items():
                self.measure(
                    DIALECTS,
                    "events/s",
                    f"Arbiter, {name}",
                    target,
                    deliveries,
                    readers=1,
                    stored=count,
                )
        self.report.ratio(REPLAY, "Arbiter", "COPY by psql", "≥", 0.5)
        for system in list(targets)[1:]:
            self.report.ratio(REPLAY, "Arbiter", system, "≥", 1.5)
        for name in list(dialects)[1:]:
            self.report.ratio(DIALECTS, f"Arbiter, {name}", "Arbiter, named stream", "≥", 0.5)

    def fan_out(self):
        self.compare(FAN_OUT, "deliveries/s", deliveries, readers=1000, writers=8)
        self.report.ratio(FAN_OUT, "Arbiter", "Nchan", "≥", 1)
        self.report.ratio(FAN_OUT, "Arbiter", "Flask-SSE", "≥", 15)

    def latency(self):
        self.compare(P99, "ms", lambda r: r.p99_ms, readers=1000, writers=8, rate=20, seconds=8)
        self.compare(P50, "ms", lambda r: r.p50_ms, readers=1, writers=1, rate=100)
        self.report.ratio(P99, "Arbiter", "Nchan", "≤", 2)
        self.report.ratio(P50, "Arbiter", "Flask-SSE", "≤", 1)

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
        self.report.ratio(APPENDS, "Arbiter, single", "An empty Flask route", "≥", 0.6)
        self.report.ratio(APPENDS, "Arbiter, batches of 500", "Arbiter, single", "≥", 30)

    def chats(self):
        self.compare(
            CHATS, "deliveries/s", deliveries, readers=1000, writers=1000, streams=1000, seconds=8
        )
        self.report.ratio(CHATS, "Arbiter", "Flask-SSE", "≥", 2)

    def idle(self):
        memory, cpu = "Memory for an idle reader", "CPU for 10,000 idle readers"

        def watch(worker, before):
            used = sum(worker.cpu_times()[:2])
            time.sleep(IDLE_SECONDS)  # Each reader gets one heartbeat in this time.
            share = (sum(worker.cpu_times()[:2]) - used) / IDLE_SECONDS
            self.report.note(cpu, "% of a core", "Arbiter", 100 * share)
            grown = worker.memory_info().rss - before
            self.report.note(memory, "KiB", "Arbiter", grown / 1024 / IDLE_READERS)

        for _ in self.rounds:
            self.arbiter.new_worker()
            watching = partial(watch, self.arbiter.worker, self.arbiter.worker.memory_info().rss)
            load = {"readers": IDLE_READERS, "writers": 1, "rate": 1, "seconds": 1}
            drive(self.arbiter.fresh(), watching, hold=IDLE_SECONDS + 1, **load)
        self.report.target(f"{memory}, KiB", self.report.works[memory].median("Arbiter"), "≤", 30)
        self.report.target(f"{cpu}, % of a core", self.report.works[cpu].median("Arbiter"), "≤", 2)

    slow_disk, standby, snapshot = databases.slow_disk, databases.standby, databases.snapshot

    def scale(self):
        """The table cannot shrink again, so the small case is measured first, not interleaved."""
        each, first, memory = (
            "Replay, time for an event",
            "Replay, time to the first frame",
            "Replay, worker's peak memory",
        )
        small, large = "200,000 events", "2 million among 10 million"
        for system, count in [(small, EVENTS), (large, 10 * EVENTS)]:
            target = backlogs.named(self.arbiter, f"scale{count}", count)
            if system == large:
                backlogs.pad_table(self.arbiter, 10_000_000)
            backlogs.settle(self.arbiter)
            self.arbiter.new_worker()
            drive(target, readers=1, stored=count)
            for _ in self.short_rounds:
                result = drive(target, readers=1, stored=count)
                self.report.note(each, "ns", system, result.seconds / count * 1e9)
                self.report.note(first, "ms", system, result.first_ms)
                status = Path(f"/proc/{self.arbiter.worker.pid}/status").read_text()
                self.report.note(
                    memory, "MiB", system, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
                )
        for work, bound in [(each, 1.3), (first, 1.3), (memory, 1.1)]:
            self.report.ratio(work, large, small, "≤", bound)


def deliveries(result):
    return result.delivered / result.seconds


PARTS = ("replay", "scale", "latency", "fan_out", "chats", "appends", "idle")
PARTS += ("slow_disk", "standby", "snapshot")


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
        chart.write_text(bench.report.chart([REPLAY, FAN_OUT, P99, P50, APPENDS, CHATS]))


main()
