"""`arbiter tail`: follows a stream, and prints its events."""

import json
import math
import os
import re
import sys
from urllib.parse import SplitResult, parse_qs, urlsplit

import click

from arbiter.cli.remote import report_retries, say, server_url
from arbiter.cli.stdio import write_all
from arbiter.client import Client, Message

# Colours pass. Any other control sequence could rewrite the reader's screen or clipboard.
_CONTROL = re.compile(r"(\x1b\[[0-9;]*m)|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff]")


@click.command()
@click.option("--last-event-id", metavar="ID", help="Go on after this event.")
@click.argument("target", metavar="URL_OR_PATH")
def tail(last_event_id: str | None, target: str) -> None:
    """Follow any stream until it ends, and resume by itself.

    It prints for reading on a terminal, and NDJSON in a pipe.
    """
    try:
        url = urlsplit(target)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="URL_OR_PATH") from None
    origin = f"{url.scheme}://{url.netloc}" if url.netloc else server_url()
    query = parse_qs(url.query)
    if not url.path.startswith("/") or (url.scheme and not url.netloc):
        raise click.UsageError("give a path like /v1/streams/orders/sse, or a URL with http://")
    key = os.environ.get("ARBITER_KEY") if _may_get_key(url) and "ticket" not in query else None
    if sys.stdout is None:
        raise click.ClickException("stdout is closed")
    report_retries()
    plain = query.get("format") == ["text"]
    terminal = _Terminal(is_log=url.path.endswith("/log/stream")) if sys.stdout.isatty() else None
    with Client(origin, key, patience=math.inf) as client:
        for message in client.follow(target, last_event_id=last_event_id):
            if message.gap:
                say(f"events are missing here: {message.type} {message.text}")
            _print(terminal.show(message) if terminal else _ndjson(message, plain))


def _print(text: str) -> None:
    try:
        write_all(sys.stdout.fileno(), text.encode())
    except BrokenPipeError:
        raise  # The reader has seen enough, and click leaves without a word.
    except OSError as error:
        raise click.ClickException(f"cannot write to stdout: {error.strerror}") from None


def _may_get_key(url: SplitResult) -> bool:
    """Check whether ARBITER_KEY may be sent to a URL.

    It goes to ARBITER_URL alone or, where that is not set, to this machine.
    """
    if not url.netloc or url[:2] == urlsplit(server_url())[:2]:
        return True
    return not os.environ.get("ARBITER_URL") and url.hostname in ("127.0.0.1", "::1", "localhost")


def _ndjson(message: Message, plain: bool) -> str:
    data = message.text
    if plain or "\n" in data or not _is_json(message):
        data = json.dumps(data)
    return f'{{"id":{json.dumps(message.id)},"type":{json.dumps(message.type)},"data":{data}}}\n'


def _is_json(message: Message) -> bool:
    try:
        message.data  # noqa: B018
    except ValueError:
        return False
    return True


class _Terminal:
    """Formats messages for a person at a terminal.

    An agent's text and a log's lines read as they were printed. Other events get a line each.
    """

    def __init__(self, is_log: bool) -> None:
        self._is_log, self._mid_line = is_log, False

    def show(self, message: Message) -> str:
        data = message.data if _is_json(message) and isinstance(message.data, dict) else {}
        if message.type == "text" and isinstance(data.get("delta"), str):
            text = _escape_controls(data["delta"])
        elif message.type == "line" and self._is_log:
            text = _escape_controls(data["text"]) + ("" if data.get("partial") else "\n")
        else:
            label = click.style(message.id, dim=True) + " " + click.style(message.type, bold=True)
            text = "\n" * self._mid_line + _escape_controls(f"{label} {message.text}\n")
        self._mid_line = not text.endswith("\n") if text else self._mid_line
        return text


def _escape_controls(text: str) -> str:
    return _CONTROL.sub(lambda match: match[1] or ascii(match[0])[1:-1], text)
