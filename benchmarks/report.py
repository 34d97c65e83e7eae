"""The results as Markdown tables and as a chart."""

import math
import operator
import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from html import escape


@dataclass
class Work:
    unit: str
    runs: dict = field(default_factory=lambda: defaultdict(list))

    def median(self, system):
        return statistics.median(self.runs[system])


def figure(value):
    if value >= 1e6:
        return f"{value / 1e6:.2f}M"
    return f"{value / 1e3:.3g}k" if value >= 1000 else f"{value:.3g}"


class Report:
    def __init__(self):
        self.works, self.targets, self.busiest = {}, [], defaultdict(float)
        #: The percentage of CPU time that a virtual machine's host kept, in each part.
        self.stolen = {}

    def note(self, work, unit, system, value):
        self.works.setdefault(work, Work(unit)).runs[system].append(value)

    def target(self, name, value, sign, bound):
        met = {"≥": operator.ge, "≤": operator.le}[sign](value, bound)
        self.targets.append(
            f"| {name} | {sign} {bound:g} | {value:.2f} | {'met' if met else '**missed**'} |"
        )

    def ratio(self, work, ours, theirs, sign, bound):
        base = self.works[work].median(theirs)
        value = self.works[work].median(ours) / base if base else math.inf
        self.target(f"{work}: {ours} ÷ {theirs}", value, sign, bound)

    def markdown(self):
        lines = ["| Target | Goal | Measured | |", "|---|---|---|---|", *self.targets, ""]
        lines += ["| Work | System | Median | Range |", "|---|---|---|---|"]
        for name, work in self.works.items():
            for index, (system, runs) in enumerate(work.runs.items()):
                title = "" if index else f"{name}, {work.unit}"
                spread = f"{figure(min(runs))} to {figure(max(runs))}"
                lines.append(f"| {title} | {system} | {figure(work.median(system))} | {spread} |")
        loads = ", ".join(f"{name} {load:.0%}" for name, load in self.busiest.items())
        lines += ["", f"The load generator's highest share of a core: {loads}."]
        stolen = ", ".join(f"{part} {share:.0f}%" for part, share in self.stolen.items())
        return "\n".join([*lines, f"CPU time lost to other guests of the host: {stolen}."])

    def chart(self, names):
        """One panel of bars for each work, each on its own linear scale."""
        parts, y = [], 8
        for name in (name for name in names if name in self.works):
            work = self.works[name]
            better = "lower" if work.unit == "ms" else "higher"
            title = escape(f"{name}, {work.unit} ({better} is better)")
            parts.append(f'<text x="16" y="{(y := y + 26)}" font-weight="600">{title}</text>')
            scale = 420 / max(map(work.median, work.runs))
            for system in work.runs:
                width, y = max(1, work.median(system) * scale), y + 21
                colour = "#2f6f5e" if system.startswith("Arbiter") else "#b9c0bd"
                parts += [
                    f'<text x="220" y="{y}" text-anchor="end">{escape(system)}</text>',
                    f'<rect x="230" y="{y - 12}" width="{width:.0f}" height="15" fill="{colour}"/>',
                    f'<text x="{236 + width:.0f}" y="{y}">{figure(work.median(system))}</text>',
                ]
            y += 8
        size = f'width="720" height="{y + 12}"'
        font = 'font-family="sans-serif" font-size="13"'
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>\n'
            f'<rect {size} fill="#fff"/>\n' + "\n".join(parts) + "\n</svg>\n"
        )
