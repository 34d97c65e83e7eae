"""Large bodies are read in steps. What is stored is what the release stored."""

import gzip
import importlib.util
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from arbiter.errors import Invalid
from arbiter.formats import checks, jsontext
from arbiter.web import json_scans, large_json
from tests.formats.test_jsontext import NUMBERS
from tests.support.dialects import DIALECTS, LoggedRun, NamedStream, having, task_event
from tests.support.postgres import sql
from tests.support.release import FIRST, checkout

SPACE = st.sampled_from(["", "", "", " ", "\r\n\t"])
ESCAPES = r"\\ \" \/ \n \u0000 \u00e9 \ud83d\ude00 \ud800 \uDC00 \u2028 \u0022 \u005c"
LETTERS = st.sampled_from([*"ab ,:[]{}é\x7f\x85\u2029😀", *ESCAPES.split()])
STRINGS = st.lists(LETTERS, max_size=5).map(lambda letters: f'"{"".join(letters)}"')
KEYS = STRINGS | st.sampled_from(['"a"', r'"\u0061"'])


def spaced(texts):
    return st.tuples(SPACE, texts, SPACE).map("".join)


def nests(inner):
    items = st.lists(spaced(inner), max_size=6).map(",".join)
    fields = st.lists(st.tuples(spaced(KEYS), spaced(inner)).map(":".join), max_size=6)
    return items.map("[{}]".format) | fields.map(",".join).map("{{{}}}".format)


SCALARS = NUMBERS | STRINGS | st.sampled_from(["true", "null", "-0", "1.10", "9" * 5000])
TEXTS = nests(st.recursive(SCALARS, nests, max_leaves=25))


@pytest.fixture(scope="module")
def released():
    spec = importlib.util.spec_from_file_location(
        "jsontext", checkout(FIRST) / "arbiter/jsontext.py"
    )
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def in_steps(text, slice_characters):
    """What is stored for a text, when it is long enough to be read in slices of this size."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(large_json, "SHORT_CHARACTERS", 1)
        patch.setattr(json_scans, "SLICE_CHARACTERS", slice_characters)
        reader = large_json.LargeJson(text)
        stored = checks.payload(reader.value("data"), "data")
        if reader.peek():
            raise Invalid("data", "is followed by more")
        return stored


@settings(max_examples=40)
@given(TEXTS, st.integers(1, 80))
def test_the_stored_bytes_are_those_of_the_release(released, text, size):
    whole = checks.payload(jsontext.loads(text), "data")
    assert in_steps(text, size) == whole == released.dumps(released.loads(text))


@settings(max_examples=40)
@given(TEXTS, st.integers(1, 80), st.integers(1, 200), st.sampled_from([*',:"[]}\\x', "", "NaN"]))
def test_a_damaged_text_is_refused_if_the_release_refused_it(released, text, size, at, put):
    at = 1 + at % (len(text) - 1)
    damaged = text[:at] + put + text[at + 1 :]
    try:
        [value] = released.values(damaged, "data")
    except (Invalid, ValueError):
        with pytest.raises((Invalid, json.JSONDecodeError)):
            in_steps(damaged, size)
    else:
        assert in_steps(damaged, size) == released.dumps(value)


@settings(max_examples=40)
@given(st.lists(TEXTS, min_size=1, max_size=3), st.integers(1, 80))
def test_the_quick_look_never_takes_a_value_for_longer_than_it_is(released, texts, size):
    if not re.search(r"\{.*:.*:", texts[0], re.S):  # With no key that could come twice.
        length = len(released.dumps(released.loads(texts[0])))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(json_scans, "SLICE_CHARACTERS", size)
            assert not json_scans.longer_than(length, ",".join(texts * 9), 0)


@pytest.mark.parametrize("size", [1, 7, 500])
def test_depth_is_counted_as_in_a_small_body(size):
    deepest = "[" * 100 + "1" + "]" * 100
    assert in_steps(deepest, size) == deepest
    with pytest.raises(Invalid, match="100 levels"):
        in_steps(f"[{deepest}]", size)


@pytest.mark.parametrize("dialect_type", [DIALECTS[name] for name in having("any_json")])
@pytest.mark.parametrize("count", [1, 2])
def test_every_dialect_takes_an_event_with_long_members(dialect, count):
    events = dialect.body(["a", "b"][:count])
    events[-1]["data"]["numbers"] = list(range(40_000))
    dialect.api.send_json(dialect.write_path, events if count > 1 else events[0])
    with dialect.follow() as stream:
        *_, (_, last) = zip(range(count), dialect.frames(stream), strict=False)
    assert json.dumps(events[-1]["data"], separators=(",", ":")) in last.data


def test_a_fault_in_a_large_body_is_named_with_its_place(api):
    body = '{"data":1}\n{"data":[' + "1," * 100_000 + "\n2,NaN]}"
    answer = api.post(NamedStream(api).write_path, content=body)
    assert answer.status_code == 400 and "line 3, column 3: NaN" in answer.text


def peak_megabytes(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def test_large_bodies_hold_up_no_one_and_those_past_a_limit_are_refused(serve, database):
    """The bounds are generous. A body that is parsed whole breaks each of them several times."""
    server = serve(ARBITER_LEASE_SECONDS=4)
    api, [pid] = server.api(), server.worker_pids
    api.timeout, stream, log = 120, NamedStream(api).write_path, LoggedRun(api).write_path

    def longest_wait(posts):
        waits = []
        while not all(post.done() for post in posts):
            began = time.monotonic()
            assert api.get("/healthz").is_success
            waits.append(time.monotonic() - began)
            time.sleep(0.02)
        return max(waits, default=0)

    def repeated(text, count):
        return f"[{','.join([text] * count)}]"

    as_json, gzipped = {"Content-Type": "application/json"}, {"Content-Encoding": "gzip"}
    refused = [
        (stream, f'{{"data":{repeated("[]", 5_000_000)}}}', {}, "4 MiB"),
        (stream, f'{{"data":{repeated("[[[[[[[[[[0]]]]]]]]]]", 700_000)}}}', {}, "4 MiB"),
        (stream, repeated('{"data":1}', 1_400_000), {}, "10000 events"),
        ("/task-events", repeated(json.dumps(task_event()), 10_001), {}, "10000 events"),
        (stream, gzip.compress(b" " * 2**25, 1) * 30, gzipped, "16 MiB"),
        (log, "\n" * 16_000_000, {}, "1,000,000 lines"),
        (log, f'{{"lines":{repeated("{}", 5_000_000)}}}', as_json, "10000 events"),
        ("/v1/orchestrate", f'{{"message":{repeated("1", 7_000_000)}}}', {}, "4 MiB"),
    ]
    before = peak_megabytes(pid)
    for path, body, headers, cause in refused:
        answer = api.post(path, content=body, headers=headers, timeout=10)
        assert answer.status_code == 413 and cause in answer.text
    assert peak_megabytes(pid) - before < 150

    numbers = repeated("0.123450", 1536)
    batch = repeated(f'{{"data":{numbers}}}', 1100).encode()
    with ThreadPoolExecutor(6) as pool:
        posts = [pool.submit(api.post, f"/v1/streams/s{n}/events", content=batch) for n in range(6)]
        assert longest_wait(posts) < 3
    assert [post.result().json()["last_seq"] for post in posts] == [1100] * 6
    assert sql(database, "SELECT DISTINCT data FROM arbiter.events") == [(numbers,)]
    assert peak_megabytes(pid) < 500 and "lost its lease" not in server.log
