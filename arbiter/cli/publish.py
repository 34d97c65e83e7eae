"""`arbiter publish`."""

import codecs
import json
import os
import stat
import sys
from collections.abc import Iterator
from itertools import chain, count
from typing import BinaryIO

import click
from rich.console import Console
from rich.progress import Progress

from arbiter import decoding, jsontext
from arbiter.checks import check_event, check_stream_name, stream_event
from arbiter.cli.remote import report_retries, required_key, server_url
from arbiter.client import Client
from arbiter.errors import ArbiterError, Invalid

BATCH_EVENTS = 1000
BATCH_CHARACTERS = 2**20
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
    client, numbers = Client(server_url(), required_key()), count(1)
    batches: Iterator[list[str]]
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        raw = file.read()
        text = decoding.decode(raw, _encoding(raw, charset), "the file", _REMEDY)
        checked = list(_batches(text, 1, numbers))
        batches, total = iter(checked), sum(map(len, checked))
    else:
        pieces = _whole_lines(file, charset)
        batches, total = chain.from_iterable(_batches(*piece, numbers) for piece in pieces), None
    report_retries()
    sent, last_seq = 0, None
    console = Console(stderr=True)
    with client, Progress(console=console, transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Publishing", total=total)
        try:
            for batch in batches:
                body = "\n".join(batch).encode()
                last_seq = client.post(f"/v1/streams/{stream}/events", body)["last_seq"]
                bar.update(task, completed=(sent := sent + len(batch)))
        except ArbiterError as error:
            went = f"; the first {sent} events were published" if sent else ""
            raise click.ClickException(f"{error}{went}") from None
    if not sent:
        raise click.ClickException("the input holds no event")
    if sys.stdout.isatty():
        click.echo(f"Published {sent:,} to {stream}, up to seq {last_seq}.")
    else:
        click.echo(json.dumps({"stream": stream, "published": sent, "last_seq": last_seq}))


def _encoding(start: bytes, charset: str | None) -> str:
    return decoding.encoding_of(start, charset or decoding.unmarked_utf16(start))


def _whole_lines(pipe: BinaryIO, charset: str | None) -> Iterator[tuple[str, int]]:
    """The text that has arrived, up to its last newline, with the number of its first line."""
    chunk, pending, line = pipe.read(8), "", 1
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
        chunk = pipe.read1(2**20)  # type: ignore[attr-defined]


def _batches(text: str, first_line: int, numbers: Iterator[int]) -> Iterator[list[str]]:
    batch: list[str] = []
    size = 0
    for value in jsontext.values(text, "the input", first_line):
        for item in value if isinstance(value, list) else [value]:
            where = f"event {next(numbers)}"
            event = stream_event(where, check_event(item, where))
            batch.append(f'{{"type":"{event.type}","data":{event.data}}}')
            size += len(event.data)
            if len(batch) == BATCH_EVENTS or size > BATCH_CHARACTERS:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch
