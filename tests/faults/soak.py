"""`make soak`: the long schedule. It prints its tables, and fails if any count is not 0."""

import contextlib
import statistics
import sys
import tempfile
import threading
import time
from collections import defaultdict

import click

from tests.faults.schedule import rounds, run_round
from tests.faults.stage import Stage
from tests.support.server import megabytes

#: How far the last quarter's median may lie above the second quarter's.
ALLOWED_GROWTH = {"memory, MiB": 20, "descriptors, less readers'": 15, "greenlets": 15}
MAX_WAIT_SECONDS = 3
SAMPLE_SECONDS, PROGRESS_SECONDS = 3, 30


def watch(stage, levels, over):
    """Sample the lasting worker, and print the progress."""
    began = printed_at = time.monotonic()
    while not over.wait(SAMPLE_SECONDS):
        with contextlib.suppress(Exception):  # It is asked during faults.
            probe = stage.lasting.probe()
            levels["memory, MiB"].append(megabytes(probe["pid"]))
            levels["descriptors, less readers'"].append(probe["descriptors"] - probe["readers"])
            levels["greenlets"].append(stage.lasting.probe("/greenlets")["count"])
        if (now := time.monotonic()) - printed_at >= PROGRESS_SECONDS:
            done = f"{stage.suffered.total():,} faults, {stage.acknowledged:,} events"
            print(f"{(now - began) / 60:5.1f} min: {done}", file=sys.__stderr__)
            printed_at = now


@contextlib.contextmanager
def staged(seed, with_lasting=False):
    """The servers' logs go to a file, with each fault's times and the evidence for each count."""
    with tempfile.NamedTemporaryFile(
        "w", buffering=1, prefix="arbiter-soak-", suffix=".log", delete=False
    ) as logs:
        print(f"The servers' logs will be in {logs.name}", file=sys.stderr)
        with contextlib.redirect_stderr(logs), Stage(seed, with_lasting) as stage:
            yield stage


@click.command()
@click.option("--faults", default=200, show_default=True)
@click.option("--events", default=1_000_000, show_default=True)
@click.option("--seed", default=1, show_default=True)
def soak(faults, events, seed):
    with staged(seed) as stage:
        with stage.noting_errors():
            for _ in range(3):
                stage.rolling_restart()
        rolling, longest_wait = stage.finish()

    levels, over = defaultdict(list), threading.Event()
    with staged(seed, with_lasting=True) as stage:

        def enough():
            reached = stage.suffered.total() >= faults and stage.acknowledged >= events
            return reached or stage.signals.failed.is_set()

        began = time.monotonic()
        threading.Thread(target=watch, args=[stage, levels, over], daemon=True).start()
        with stage.noting_errors():
            for batch in rounds(stage.chance):
                if enough():
                    break
                run_round(batch, stage.suffer, enough)
        over.set()
        counts, _ = stage.finish()

        # Before the stage is taken down, which can fail too.
        minutes = (time.monotonic() - began) / 60
        done = f"{stage.suffered.total():,} faults, {stage.acknowledged:,} events"
        print(f"\nSeed {seed}: {done}, {minutes:.1f} minutes")
        print_table(["Fault", "Times"], sorted(stage.suffered.items()))
        print_table(["Exercised", "Times"], stage.exercised.items())
        rows = [(name, count, rolling[name]) for name, count in counts.items()]
        print_table(["Count", "Under faults", "In rolling restarts"], rows)
        print(f"\nLongest wait of a reader in rolling restarts: {longest_wait:.1f} s")
        rows = [(name, *quarters(values)) for name, values in levels.items() if len(values) >= 4]
        print_table(["A lasting worker's", "Second quarter", "Last quarter"], rows)
    grew = any(late - early > ALLOWED_GROWTH[name] for name, early, late in rows)
    sys.exit(bool(counts.total() or rolling.total() or grew or longest_wait > MAX_WAIT_SECONDS))


def quarters(values):
    """The medians of the second quarter and of the last."""
    size = len(values) // 4
    return [round(statistics.median(part)) for part in (values[size : 2 * size], values[-size:])]


def print_table(heads, rows):
    print(f"\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for name, *numbers in rows:
        print(f"| {name} | {' | '.join(f'{number:,}' for number in numbers)} |", flush=True)


if __name__ == "__main__":
    soak()
