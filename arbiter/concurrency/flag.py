"""`Flag`, the type of `run.cancelled` in an agent and in a task."""

import threading


class Flag(threading.Event):
    """A `threading.Event` that is truthy only when it is set, so that `if flag:` works."""

    def __bool__(self) -> bool:
        return self.is_set()
