"""What stands for a model: 250 tokens of four characters, at fifty a second."""

import time

RATE = 50
#: From a request to its first token.
THINK_SECONDS = 0.5
TOKENS = [f" @{number:02x}" for number in range(250)]


def tokens(asked_at):
    """Yield each token when it is due. `asked_at` is the request's monotonic time."""
    first_due = float(asked_at) + THINK_SECONDS
    for number, token in enumerate(TOKENS):
        if (early := first_due + number / RATE - time.monotonic()) > 0:
            time.sleep(early)
        yield token
