"""`arbiter publish`: appends events from a file or a pipe to a named stream."""

import codecs
import json
import os
import stat
import sys
from collections.abc import Iterable, Iterator
from itertools import count
from typing import BinaryIO

import click
from rich.console import Console
from rich.progress import Progress

from arbiter.cli.remote import report_retries, required_key, server_url
from arbiter.cli.stdio import read_some
from arbiter.client.batching import BATCH_ITEMS, Batcher
from arbiter.client.client import stream_path
from arbiter.client.faults import Refused
from arbiter.client.transport import Transport
from arbiter.errors import ArbiterError, Invalid
from arbiter.formats import decoding, jsontext
from arbiter.formats.checks import check_event, check_stream_name, stream_event

_REMEDY = "name the encoding with --encoding"


@click.command()
@click.option("--encoding", help="Of input that has no byte-order mark. Default: UTF-8.")
@click.argument("stream")
@click.argument("file", type=click.File("rb"), default="-")
def publish(encoding: str | None, stream: str, file: BinaryIO) -> None:
    """Append NDJSON events, like {"type": "created", "data": {"id": 7}}, to a named stream.

    A file is checked whole before any of it is sent. A pipe is sent as its lines arrive.
    """
    check_stream_name(stream, "STREAM")
    charset = encoding and decoding.charset_named(encoding, "--encoding")
    transport, numbers = Transport(server_url(), required_key()), count(1)
    arrivals: Iterable[list[bytes]]
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        raw = file.read()
        text = decoding.decode(raw, _encoding(raw, charset), "the file", _REMEDY)
        checked = _events(text, 1, numbers)
        arrivals, total = [checked], len(checked)
    else:
        arrivals, total = (_events(*piece, numbers) for piece in _whole_lines(file, charset)), None
    report_retries()
    sent, last_seq = 0, None
    console, hidden = Console(stderr=True), not (sys.stderr and sys.stderr.isatty())
    with transport.http, Progress(console=console, transient=True, disable=hidden) as bar:
        task = bar.add_task("Publishing", total=total)
        try:
            for stored, seq in _send(transport, stream, arrivals):
                sent, last_seq = sent + stored, seq
                bar.update(task, completed=sent)
        except ArbiterError as error:
            too_large = isinstance(error, Refused) and error.status == 413
            cause = f"event {sent + 1} is too large for the server's proxy: " if too_large else ""
            went = f"; the first {sent} events were published" if sent else ""
            raise click.ClickException(f"{cause}{error}{went}") from None
    if not sent:
        raise click.ClickException("the input holds no event")
    if sys.stdout and sys.stdout.isatty():
        up_to = f", up to seq {last_seq}" if last_seq else ""
        click.echo(f"Published {sent:,} to {stream}{up_to}.")
    else:
        click.echo(json.dumps({"stream": stream, "published": sent, "last_seq": last_seq}))


def _send(
    transport: Transport, stream: str, arrivals: Iterable[list[bytes]]
) -> Iterator[tuple[int, int | None]]:
    """Send the events in batches, and yield each stored batch's event count and last seq."""
    batcher = Batcher(transport, f"{stream_path(stream)}/events", b"[%s]")
    for events in arrivals:
        done = 0
        while first := events[done : done + BATCH_ITEMS]:
            batch, answer = batcher.send_first(first, transport.backoff().wait_or_raise)
            done += batch.count
            yield batch.count, answer.get("last_seq")


def _encoding(start: bytes, charset: str | None) -> str:
    return decoding.encoding_of(start, charset or decoding.unmarked_utf16(start))


def _whole_lines(pipe: BinaryIO, charset: str | None) -> Iterator[tuple[str, int]]:
    """Yield a pipe's text as it arrives, in whole lines, with the number of the first line."""
    chunk, pending, line = b"", "", 1
    while len(chunk) < 8 and (more := read_some(pipe.fileno(), 8)):  # Enough to tell the encoding.
        chunk += more
    encoding = _encoding(chunk, charset)
    decoder = codecs.getincrementaldecoder(encoding)()
    while True:
        try:
            pending += decoder.decode(chunk, final=not chunk)
        except UnicodeError:
            problem = f"is not valid {encoding.upper()} on or after line {line}; {_REMEDY}"
            raise Invalid("the input", problem) from None
        # An array that is spread over lines cannot be read before it has ended.
        if not chunk or not pending.lstrip().startswith(("[", "{\n", "{\r")):
            text, newline, pending = pending.rpartition("\n") if chunk else (pending, "", "")
            yield text, line
            line += text.count("\n") + len(newline)
        if not chunk:
            return
        chunk = read_some(pipe.fileno(), 2**20)


def _events(text: str, first_line: int, numbers: Iterator[int]) -> list[bytes]:
    """Parse and check the events in `text`, and return each as encoded JSON."""
    events = []
    for value in jsontext.values(text, "the input", first_line):
        for item in value if isinstance(value, list) else [value]:
            where = f"event {next(numbers)}"
            event = stream_event(where, check_event(item, where))
            events.append(f'{{"type":"{event.type}","data":{event.data}}}'.encode())
    return events
