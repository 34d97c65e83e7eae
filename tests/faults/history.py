"""What producers were told and what readers saw, and the count of every difference."""

from array import array
from collections import Counter
from dataclasses import dataclass, field

INTERRUPTED = "interrupted"
NO_SPACE = "No space left on device"
#: How far a resumable agent counts, at twenty words a second.
RELAY_WORDS = 500
#: How long the soak's servers let a reader take no bytes, before they cut it off.
STALL_SECONDS = 3
VIOLATIONS = (
    "events lost",
    "events repeated",
    "events out of order",
    "events never written",
    "runs left open",
    "live runs ended by mistake",
    "resumable runs failed before their third crash",
    "writes that failed despite retries",
)


@dataclass
class History:
    """One stream. Each event carries a value that no other has."""

    #: Each acknowledged value's place, as (lane, position). Order holds within a lane.
    acknowledged: dict = field(default_factory=dict)
    #: Values whose write failed: they may or may not have been stored.
    in_doubt: set = field(default_factory=set)
    #: The values that each reader got, in the order in which it got them.
    readers: list = field(default_factory=list)
    #: For a run: "open", "finished" or INTERRUPTED, and whether anything befell its owner.
    outcome: str | None = None
    owner_harmed: bool = False
    error: str = ""
    #: For a resumable run: each attempt's pid, if it lived to say, and how often one was harmed.
    owners: list = field(default_factory=list)
    crashes: int = 0


@dataclass
class Ledger:
    """A stream of millions of events, whose values are numbers. It takes 8 bytes for each."""

    #: Each acknowledged batch, as its first position and the range of its values.
    batches: list = field(default_factory=list)
    in_doubt: set = field(default_factory=set)
    readers: list = field(default_factory=list)
    outcome: str | None = None

    def history(self):
        """Its history, less the readers who got exactly what was acknowledged."""
        expected, reached, overlaps = array("q"), 0, False
        for position, values in sorted(self.batches, key=lambda batch: batch[0]):
            overlaps |= position < reached
            reached = position + len(values)
            expected.extend(values)
        others = [seen for seen in self.readers if overlaps or seen != expected]
        places = {
            value: (0, position)
            for first, values in (self.batches if others else ())
            for position, value in enumerate(values, first)
        }
        return History(places, self.in_doubt, others, self.outcome)


@dataclass
class Aftermath:
    """What the stage saw of its servers around one fault."""

    #: Around a fault that must cost no lease, the ids of the leases.
    leases_before: set = frozenset()
    leases_after: set = frozenset()
    #: After a full disk, what the servers have logged lately.
    log: str | None = None


def check_aftermaths(aftermaths):
    return {
        "leases lost by mistake": sum(len(a.leases_before - a.leases_after) for a in aftermaths),
        "full disks that no log named": sum(
            a.log is not None and NO_SPACE not in a.log for a in aftermaths
        ),
    }


def check(histories):
    counts = Counter(dict.fromkeys(VIOLATIONS, 0))
    for history in histories:
        written = history.acknowledged
        for seen in history.readers:
            distinct = dict.fromkeys(seen)
            counts["events lost"] += len(written.keys() - distinct)
            counts["events repeated"] += len(seen) - len(distinct)
            counts["events never written"] += len(distinct.keys() - written - history.in_doubt)
            reached = {}
            for lane, position in (written[value] for value in distinct if value in written):
                counts["events out of order"] += position <= reached.get(lane, -1)
                reached[lane] = position
        counts["runs left open"] += history.outcome == "open"
        if history.outcome == INTERRUPTED and history.owners:
            counts["resumable runs failed before their third crash"] += history.crashes < 3
        elif history.outcome == INTERRUPTED:
            counts["live runs ended by mistake"] += not history.owner_harmed
        counts["writes that failed despite retries"] += len(history.in_doubt)
    return counts
