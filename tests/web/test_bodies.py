import gzip
import http.client
import json
import socket
import subprocess
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.dialects import DIALECTS, AgentRun, LoggedRun, NamedStream, having
from tests.support.waiting import program

TEXTS = ["café", "naïve €"]


def ndjson(events, between="\n"):
    return between.join(json.dumps(event, ensure_ascii=False) for event in events)


def pretty(events):
    return json.dumps(events, ensure_ascii=False, indent=2)


SAVED = {
    "NDJSON": lambda events: ndjson(events).encode(),
    "CRLF and blank lines": lambda events: (
        f"\r\n{ndjson(events, chr(13) + chr(10) * 2)}\r\n ".encode()
    ),
    "BOM": lambda events: pretty(events).encode("utf-8-sig"),
    "UTF-16": lambda events: pretty(events).replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 BE": lambda events: ("\ufeff" + ndjson(events)).encode("utf-16-be"),
    "UTF-16 with no mark": lambda events: ndjson(events).encode("utf-16-le"),
}
json_dialects = pytest.mark.parametrize("dialect_type", [DIALECTS[n] for n in having("any_json")])


@json_dialects
@pytest.mark.parametrize("saved", SAVED)
def test_a_body_as_people_save_it_reads_like_a_clean_one(dialect, saved):
    curl = {"Content-Type": "application/x-www-form-urlencoded"}
    body = SAVED[saved](dialect.body(TEXTS))
    assert dialect.api.post(dialect.write_path, content=body, headers=curl).status_code == 201
    with dialect.follow() as stream:
        assert dialect.read(stream, 2) == TEXTS


@json_dialects
def test_a_legacy_code_page_is_refused_until_it_is_named(dialect):
    body = ndjson(dialect.body(["plain", *TEXTS])).encode("cp1252")
    refused = dialect.api.post(dialect.write_path, content=body)
    assert refused.status_code == 400 and "byte 0xe9 on line 2" in refused.text
    named = {"Content-Type": "application/json; charset=windows-1252"}
    assert dialect.api.post(dialect.write_path, content=body, headers=named).status_code == 201
    with dialect.follow() as stream:
        assert dialect.read(stream, 3) == ["plain", *TEXTS]


def event(data):
    return b'{"type":"x","data":%s}' % data


REFUSED = {
    "NaN": (event(b"NaN"), 400, "line 1, column 20: NaN"),
    "cut short": (event(b"1") + b'\n{"type":', 400, "line 2"),
    "empty": (b"", 400, "no event"),
    "a stray field": (b'{"type":"x","data":1,"dta":2}', 400, "body.dta"),
    "101 levels": (event(b"[" * 101 + b"]" * 101), 400, "100 levels"),
    "100,000 levels": (event(b"[" * 100_000 + b"]" * 100_000), 400, "100 levels"),
    "a large event": (event(b'"%s"' % ("é".encode() * 2**21)), 413, "4 MiB"),
    "a large batch": (event(b"1") * 10_001, 413, "10000 events"),
    "a large body": (b" " * (2**24 + 1), 413, "16 MiB"),
}


@pytest.mark.parametrize("case", REFUSED)
@pytest.mark.parametrize("chunked", [False, True])
def test_a_bad_body_is_refused_with_its_cause(api, case, chunked):
    body, status, cause = REFUSED[case]
    run = AgentRun(api)
    answer = api.post(run.path, content=iter([body]) if chunked else body)
    assert answer.status_code == status and cause in answer.json()["error"]
    assert api.get(run.home).json()["request"]["last_seq"] == 1


def test_a_body_at_the_limits_is_stored(api):
    body = event(b"[" * 100 + b"]" * 100) + event(b"1") * 9999
    answer = api.post(AgentRun(api).path, content=body.ljust(2**24))
    assert answer.json() == {"first_seq": 2, "last_seq": 10_001}


def test_a_body_that_is_cut_off_between_events_stores_nothing(server, api):
    run = AgentRun(api)
    head = f"POST {run.path} HTTP/1.1\r\nHost: x\r\nAuthorization: {api.key}\r\nContent-Length: 99"
    with socket.create_connection(("127.0.0.1", server.port), 10) as sock:
        sock.sendall(head.encode() + b"\r\n\r\n" + event(b"1"))
        sock.shutdown(socket.SHUT_WR)
        assert sock.recv(100).startswith(b"HTTP/1.1 400")
    assert api.get(run.home).json()["request"]["last_seq"] == 1


def raw_deflate(body):
    return zlib.compress(body, wbits=-15)


WRAPPED = {
    "gzip": lambda body: {"content": gzip.compress(body), "headers": {"Content-Encoding": "gzip"}},
    "gzip in two members": lambda body: {
        "content": iter([gzip.compress(body[:9]), gzip.compress(body[9:])]),
        "headers": {"Content-Encoding": "identity, X-GZIP"},
    },
    "a .gz file": lambda body: {"content": gzip.compress(body)},
    "deflate": lambda body: {
        "content": zlib.compress(body),
        "headers": {"Content-Encoding": "deflate"},
    },
    "bare deflate": lambda body: {
        "content": raw_deflate(body),
        "headers": {"Content-Encoding": "deflate"},
    },
    "a form's file": lambda body: {"files": {"file": ("two.log", body)}},
    "a form's field": lambda body: {"files": {"file": (None, body)}},
    "a form's .gz file": lambda body: {"files": {"file": ("two.gz", gzip.compress(body))}},
    "a form's two files": lambda body: {
        "files": [("f", ("a", line.decode().encode("utf-16"))) for line in body.splitlines()]
    },
}


@pytest.mark.parametrize("wrapped", WRAPPED)
@pytest.mark.parametrize("dialect_type", [NamedStream, LoggedRun])
def test_a_wrapped_body_reads_like_a_plain_one_and_its_repeat_is_known(dialect, wrapped):
    body = (ndjson(dialect.body(TEXTS)) if dialect.any_json else "\r\n".join(TEXTS) + "\n").encode()
    answers = []
    for _ in range(2):
        sent = WRAPPED[wrapped](body)
        sent["headers"] = sent.get("headers", {}) | {"Idempotency-Key": "k"}
        answers.append(dialect.api.post(dialect.write_path, **sent))
    assert answers[0].status_code == 201 and answers[0].json() == answers[1].json()
    dialect.write("end")
    with dialect.follow() as stream:
        assert dialect.read(stream, 3) == [*TEXTS, "end"]


@pytest.mark.parametrize(
    ("sent", "status", "cause"),
    [
        ({"content": b"a", "headers": {"Content-Encoding": "br"}}, 415, "'br' cannot be read"),
        ({"content": b"a line", "headers": {"Content-Encoding": "gzip"}}, 400, "not valid gzip"),
        ({"content": gzip.compress(b"a line")[:-9]}, 400, "not valid gzip"),
        (
            {"content": zlib.compress(b"a")[:-2], "headers": {"Content-Encoding": "deflate"}},
            400,
            "cut off",
        ),
        (
            {"files": {"file": b"a"}, "data": {"stream": "stderr"}},
            400,
            "body.stream: is not a file",
        ),
        ({"files": [("file", b"a")] * 101}, 413, "100 files"),
        ({"content": b"a", "headers": {"Content-Type": "multipart/form-data"}}, 400, "multipart"),
    ],
)
def test_a_wrapping_that_cannot_be_read_is_refused_with_its_cause(api, sent, status, cause):
    log = LoggedRun(api)
    answer = api.post(log.write_path, **sent)
    assert answer.status_code == status and cause in answer.json()["detail"]
    assert api.get(log.home).json()["total_lines"] == 0


LINES = '{"lines": [{"text": "a"}]}'


@pytest.mark.parametrize(
    ("flags", "stored"),
    [
        (["-d", LINES], ["a"]),
        (["-d", LINES, "-H", "Content-Type:"], ["a"]),
        (["-d", LINES, "-H", "Content-Type: text/plain"], [LINES]),
        (["-d", other := '{"lines": [{"text": "a"}], "level": 3}'], [other]),
        (["-d", other := '{"lines": [4, 5]}'], [other]),
        (["--data-binary", f"{LINES}\n{LINES}"], [LINES, LINES]),
        (["-F", "file=@two.log"], ["one", "two"]),
    ],
)
def test_curls_defaults_give_a_log_the_lines_that_were_meant(api, tmp_path, flags, stored):
    log = LoggedRun(api)
    (tmp_path / "two.log").write_text("one\ntwo\n")
    command = [program("curl"), "-sf", "-H", f"Authorization: {api.key}", *flags]
    subprocess.run([*command, f"{api.base_url}{log.write_path}"], cwd=tmp_path, check=True)
    assert [line["text"] for line in api.get(log.write_path).json()["lines"]] == stored


@pytest.mark.slow
def test_a_client_that_is_slow_to_send_too_much_still_reads_why(api):
    def body():
        yield b" " * 18 * 2**20
        for _ in range(6):  # Longer than gunicorn's keep-alive time.
            time.sleep(0.5)
            yield b" " * 2**20

    def refusal(headers):
        address = api.base_url.host, api.base_url.port
        with closing(http.client.HTTPConnection(*address, timeout=30)) as client:
            headers |= {"Authorization": f"Bearer {api.key}"}
            client.request("POST", "/v1/streams/s/events", body(), headers)
            answer = client.getresponse()
            return answer.status, b"16 MiB" in answer.read()

    with ThreadPoolExecutor() as pool:
        sized, chunked = pool.map(refusal, [{"Content-Length": 24 * 2**20}, {}])
    assert sized == chunked == (413, True)
