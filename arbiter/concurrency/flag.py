"""`run.cancelled`, for an agent and for a task."""

import threading


class Flag(threading.Event):
    """An event that `if` can test too, where a plain one would always be true."""

    def __bool__(self) -> bool:
        return self.is_set()
