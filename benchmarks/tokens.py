"""What stands for a model: fifty tokens a second, each marked with its due time."""

import random
import time

RATE = 50
SECONDS = 4
#: An answer ends this long after its last token, so that endings fall outside the measurement.
LINGER_SECONDS = 1.5


def tokens(begin):
    """From `begin`, a monotonic time. Answers are out of step with each other, as real ones are."""
    begin = float(begin) + random.random() / RATE
    for number in range(RATE * SECONDS):
        due = begin + number / RATE
        if (early := due - time.monotonic()) > 0:
            time.sleep(early)
        yield f"@{number:08x}{int(due * 1e6):012x}"
    time.sleep(LINGER_SECONDS)
