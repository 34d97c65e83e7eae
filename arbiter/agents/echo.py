"""The built-in `echo` agent, which repeats its message and needs no set-up."""

import re
from collections.abc import Iterator

from arbiter.agents.agent import Run

WORD_SECONDS = 0.02
TOTAL_SECONDS = 2.0


def echo(run: Run) -> Iterator[str]:
    """Yield the run's message word by word, pausing at first so that it can be watched."""
    paced_words = TOTAL_SECONDS / WORD_SECONDS
    for count, word in enumerate(re.finditer(r"\S+\s*|\s+", run.message)):
        if 0 < count < paced_words:
            run.cancelled.wait(WORD_SECONDS)
        yield word[0]
