"""`make soak`: the long schedule. It prints its tables, and fails if any count is not 0."""

import contextlib
import statistics
import sys
import tempfile
import time
from collections import Counter, defaultdict

import click

from tests.faults.schedule import schedule
from tests.faults.stage import Stage
from tests.support.server import megabytes

#: How far the last quarter's median may lie above the second quarter's.
ALLOWED_GROWTH = {"memory, MiB": 20, "descriptors, less readers'": 15, "greenlets": 15}
MAX_WAIT_SECONDS = 3


def sample(server, levels):
    for _ in range(4):
        with contextlib.suppress(Exception):  # It is asked in the wake of a fault.
            probe = server.probe()
            levels["memory, MiB"].append(megabytes(probe["pid"]))
            levels["descriptors, less readers'"].append(probe["descriptors"] - probe["readers"])
            levels["greenlets"].append(server.probe("/greenlets")["count"])


@contextlib.contextmanager
def staged(seed, with_lasting=False):
    """The servers' logs go to a file."""
    with tempfile.NamedTemporaryFile(
        "w", prefix="arbiter-soak-", suffix=".log", delete=False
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
        for _ in range(3):
            stage.rolling_restart()
        rolling, longest_wait = stage.finish()

    began, done, levels = time.monotonic(), Counter(), defaultdict(list)
    with staged(seed, with_lasting=True) as stage:
        for fault in schedule(stage.chance):
            if done.total() >= faults and stage.acknowledged >= events:
                break
            progress = f"{done.total():4} {stage.acknowledged:>10,} {fault.__name__}"
            print(progress, file=sys.__stderr__)
            stage.suffer(fault)
            done[fault.__name__.replace("_", " ")] += 1
            sample(stage.lasting, levels)
        counts, _ = stage.finish()
        acknowledged = stage.acknowledged

    minutes = (time.monotonic() - began) / 60
    print(f"\nSeed {seed}: {done.total()} faults, {acknowledged:,} events, {minutes:.0f} minutes")
    print(", ".join(f"{name} {count}" for name, count in sorted(done.items())))
    print(f"Resumable runs went on in another attempt {stage.resumptions} times")
    print("Durable:", ", ".join(f"{name} {count:,}" for name, count in stage.exercised.items()))
    print("\n| Count | Under faults | In rolling restarts |\n|---|---|---|")
    for name, count in counts.items():
        print(f"| {name} | {count} | {rolling[name]} |")
    print(f"\nLongest wait of a reader in rolling restarts: {longest_wait:.1f} s")
    print("\n| A lasting worker's | Second quarter | Last quarter |\n|---|---|---|")
    grew = False
    for name, values in levels.items():
        quarter = len(values) // 4
        early, late = map(statistics.median, (values[quarter : 2 * quarter], values[-quarter:]))
        grew |= late - early > ALLOWED_GROWTH[name]
        print(f"| {name} | {early:.0f} | {late:.0f} |")
    sys.exit(bool(counts.total() or rolling.total() or grew or longest_wait > MAX_WAIT_SECONDS))


if __name__ == "__main__":
    soak()
