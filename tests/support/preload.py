"""A slow or full disk, and a slow name lookup, for other processes, through LD_PRELOAD.

lookup = SlowLookup()
server = Server("postgresql://postgres@db.test:5432/app", **lookup.environment).start()
lookup.seconds = 3
"""

import contextlib
import functools
import itertools
import subprocess
import sys
from pathlib import Path

from tests.support.folders import folder_until_exit
from tests.support.waiting import missing, program

_SOURCES = Path(__file__).with_name("c")
_folder = functools.cache(folder_until_exit)
_numbers = itertools.count()


@functools.cache
def _library(name):
    if sys.platform != "linux":
        missing("LD_PRELOAD needs Linux")
    library = _folder() / f"{name}.so"
    flags = ["-shared", "-fPIC", "-O2", "-Wall", "-o", library]
    subprocess.run([program("cc"), *flags, _SOURCES / f"{name}.c", "-ldl"], check=True)
    library.chmod(0o755)
    return library


class _Delay:
    """Processes that are started with `environment` wait `seconds`, which may change meanwhile."""

    def __init__(self, name, seconds):
        self._file = _folder() / f"{name}-{next(_numbers)}"
        self.environment = {
            "LD_PRELOAD": str(_library(name)),
            f"{name.upper()}_FILE": str(self._file),
        }
        self.seconds = seconds

    @property
    def seconds(self):
        return int(self._file.read_text()) / 1e6

    @seconds.setter
    def seconds(self, seconds):
        draft = self._file.with_suffix(".new")  # Renamed when whole, so none reads half of it.
        draft.write_text(str(round(seconds * 1e6)))
        draft.chmod(0o644)
        draft.replace(self._file)


class SlowDisk(_Delay):
    """Each `fdatasync` takes `seconds`."""

    def __init__(self, seconds=0):
        super().__init__("slow_disk", seconds)


class FillableDisk(SlowDisk):
    """A slow disk that can also be full. Its `fsync` takes no time."""

    def __init__(self, seconds=0):
        super().__init__(seconds)
        self.environment["LD_PRELOAD"] += f":{_library('full_disk')}:{_library('no_fsync')}"

    @contextlib.contextmanager
    def full(self, folder):
        """Processes that work in this folder get ENOSPC when they create or grow a file."""
        (marker := folder / "DISK_IS_FULL").touch()
        try:
            yield
        finally:
            marker.unlink()


class SlowLookup(_Delay):
    """Any name that ends in `.test` means 127.0.0.1, and takes `seconds` to look up."""

    def __init__(self, seconds=0):
        super().__init__("slow_lookup", seconds)
