"""The HTTP routes that write a job log."""

from collections.abc import Callable
from typing import Any
from urllib.parse import quote


class JobLog:
    """Opens, appends to, renews and ends one job log over HTTP.

    `post(path, body)` sends each request and returns its answer, so it decides what is retried.
    """

    def __init__(self, task: str, post: Callable[[str, Any], Any]) -> None:
        #: Empty until the log has been opened.
        self.id = ""
        self._runs = f"/api/tasks/{quote(task, safe='').replace('.', '%2E')}/runs"
        self._post = post

    @property
    def lines_path(self) -> str:
        return f"{self._runs}/{self.id}/log"

    def open(self, lease_seconds: float | None = None) -> None:
        body = None if lease_seconds is None else {"lease_seconds": lease_seconds}
        self.id = self._post(self._runs, body)["id"]

    def store(self, lines: list[dict[str, Any]]) -> None:
        """Append lines, which renews the lease. With no lines, send a heartbeat."""
        if lines:
            self._post(self.lines_path, {"lines": lines})
        else:
            self._post(f"{self._runs}/{self.id}/heartbeat", None)

    def end(self, exit_code: int) -> None:
        self._post(f"{self._runs}/{self.id}/end", {"exit_code": exit_code})
