"""Driving the load generator, `load.c`."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

PEERS = Path(__file__).with_name(".peers")


def text_of(number=0):
    """The text of an event: its mark, and padding that brings `{"text": …}` to 120 bytes."""
    return f"@{number:08x}{0:012x} and so on".ljust(109, ".")


DATA = json.dumps({"text": text_of()}, separators=(",", ":"))


@dataclass(frozen=True)
class Target:
    """How to read and write on one server. In a path, `#` stands for the stream's number."""

    port: int
    read: str = ""
    write: str = ""
    event: str = DATA
    headers: str = ""


def drive(target, when_connected=lambda: None, **given):
    """Run the generator. It fails unless every reader got every event of its stream, once."""
    head = f"HTTP/1.1\r\nHost: bench\r\n{target.headers}"
    settings = {
        "readers": 0,
        "writers": 0,
        "streams": 1,
        "stored": 0,  # Events that each stream holds already.
        "batch": 1,
        "rate": 0,  # Writes a second. 0 is flat out: each writer sends as soon as it is answered.
        "seconds": 4,
        "hold": 0,  # Idle seconds between connecting and writing.
        "timed": 0,  # Whether stored events say when they were due, as written ones do.
        "limit": 180,  # Seconds after which it gives up.
        "port": target.port,
        "event": target.event,
        "read": f"GET {target.read} {head}Accept: text/event-stream\r\n",
        "write": f"POST {target.write} {head}Content-Type: application/json\r\n",
    } | given
    env = {name.upper(): str(value) for name, value in settings.items()}
    with subprocess.Popen([PEERS / "load"], env=env, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            if line == "connected\n":
                when_connected()
    if process.returncode:
        raise RuntimeError(f"the load on {target} failed")
    return SimpleNamespace(**json.loads(line))
