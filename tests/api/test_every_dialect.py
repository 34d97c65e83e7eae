"""What all dialects promise."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.dialects import DIALECTS, LoggedRun, having
from tests.support.sse import Api


def only(quality):
    return pytest.mark.parametrize("dialect_type", [DIALECTS[name] for name in having(quality)])


def test_a_stream_has_its_headers_before_any_event(dialect):
    with dialect.follow() as stream:
        assert stream.headers["Content-Type"] == "text/event-stream; charset=utf-8"
        assert stream.headers["Cache-Control"] == "no-store, no-transform"
        assert stream.headers["X-Accel-Buffering"] == "no"
        assert stream.headers["X-Content-Type-Options"] == "nosniff"


def test_resume_from_every_cursor_gives_exactly_the_rest(dialect):
    texts = list("abcdef")
    dialect.write(*texts)
    with dialect.follow() as stream:
        ids = [frame.id for _, frame in zip(texts, dialect.frames(stream), strict=False)]
    streams = [dialect.follow(last_id) for last_id in ids]
    streams += [dialect.follow(last_event_id=last_id) for last_id in ids]
    dialect.write("live")
    for index, stream in enumerate(streams):
        rest = [*texts[index % len(ids) + 1 :], "live"]
        with stream:
            assert dialect.read(stream, len(rest)) == rest


def test_the_header_beats_the_parameter_which_beats_the_query_and_empty_is_absent(dialect):
    dialect.write(*"abcd")
    with dialect.follow() as stream:
        a, b, c = [frame.id for _, frame in zip("abc", dialect.frames(stream), strict=False)]
    own = {dialect.cursor_parameter: a}
    for stream, expected in [
        (dialect.follow(c, last_event_id=b, **own), "d"),
        (dialect.follow("", last_event_id=b, **own), "c"),
    ]:
        with stream:
            assert dialect.read(stream, 1) == [expected]


@pytest.mark.parametrize("cursor", ["abc", "-7", "1e3", "99999", "9" * 30])
def test_a_cursor_that_names_no_event_is_an_error_and_not_a_wait(dialect, cursor):
    dialect.write("a")
    waits = isinstance(dialect, LoggedRun) and cursor == "99999"  # Its contract says so.
    with dialect.follow(cursor) as stream:
        assert stream.status in ([200] if waits else [400, 409, 410])


def test_text_comes_back_as_written_live_and_replayed(dialect):
    texts = ["a\0b", "\n\nid: 9\nevent: done\r", "\u2028\u2029\x85", "é€😀", "", "'; --%s\\"]
    texts += ["\ud800"] * getattr(dialect, "surrogates", True)
    with dialect.follow() as live:
        dialect.write(*texts)
        assert dialect.read(live, len(texts)) == texts
    with dialect.follow() as replay:
        frames = [frame for _, frame in zip(texts, dialect.frames(replay), strict=False)]
    assert [dialect.text(frame) for frame in frames] == texts
    assert all(len(frame.data.splitlines()) == 1 for frame in frames)


@only("any_json")
def test_numbers_and_key_order_come_back_as_written(dialect):
    exact = '{"z":123456789012345678901234567890,"a":0.10000000000000000001,"e":1E400,"n":-0}'
    body = json.dumps(dialect.body(["x"])).replace('"x"', f'"x","exact":{exact}', 1)
    assert dialect.api.post(dialect.write_path, content=body).status_code == 201
    with dialect.follow() as stream:
        assert exact in next(dialect.frames(stream)).data


@only("any_json")
@pytest.mark.parametrize("name", ["a\n\nid: 9", "a\n", "\u2028", "", "x" * 101, 7])
def test_a_type_that_could_break_a_frame_is_refused(dialect, name):
    refusal = dialect.api.send_json(
        dialect.write_path, dialect.body(["x"])[0] | {"type": name}, 400
    )
    assert "body.type" in str(refusal)


@only("any_json")
def test_large_events_arrive_live(dialect):
    with dialect.follow() as stream:
        for text in ("x" * 9000, "y" * 3_000_000):
            dialect.write(text)
            assert dialect.read(stream, 1) == [text]


def test_a_repeated_idempotency_key_stores_once(dialect):
    key = {"Idempotency-Key": "k"}
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: dialect.write("a", "b", headers=key), range(6)))
    assert answers == [answers[0]] * 6
    dialect.write("other", headers=key, status=409)
    dialect.write("end")
    with dialect.follow() as stream:
        assert dialect.read(stream, 3) == ["a", "b", "end"]


def test_an_idempotency_key_is_one_tenants(server, dialect):
    other = type(dialect)(server.api())
    for each in (dialect, other):
        each.write(each.api.tenant, headers={"Idempotency-Key": "k"})
    with other.follow() as stream:
        assert other.read(stream, 1) == [other.api.tenant]


def test_another_tenant_can_neither_read_nor_write(server, dialect):
    dialect.write("secret")
    stranger = server.api()
    if dialect.addressed:
        assert dialect.follow(via=stranger).status == 404
        dialect.write("x", via=stranger, status=404)
        assert stranger.get(dialect.home).status_code == 404
        assert stranger.delete(dialect.home).status_code == 404
    else:
        with stranger.follow(dialect.path) as stream:
            dialect.write("another secret")
            dialect.write("the stranger's", via=stranger)
            assert dialect.read(stream, 1) == ["the stranger's"]
    dialect.write("last")
    with dialect.follow() as stream:
        assert dialect.read(stream, 2)[1] in ("last", "another secret")


def test_keys_and_scopes_are_checked(server, dialect):
    for stranger in (server.client(), server.client("atr_wrong")):
        refused = dialect.follow(via=stranger)
        assert refused.status == 401 and "Bearer" in refused.headers["WWW-Authenticate"]
    in_url = dialect.follow(via=server.client(), key=dialect.api.key, ticket=dialect.api.key)
    assert in_url.status == 401
    tenant = dialect.api.tenant
    assert dialect.follow(via=server.api(tenant, scopes=["events:write"])).status == 403
    dialect.write("x", via=server.api(tenant, scopes=["events:read"]), status=403)
    for header in ("bEARER {}", "{}"):
        dialect.write("x", headers={"Authorization": header.format(dialect.api.key)})


def test_a_wrong_method_is_answered_in_the_dialects_shape(server, dialect):
    wrong, keyless = dialect.api.patch(dialect.path), server.client().get(dialect.path)
    assert wrong.status_code == 405 and "GET" in wrong.headers["Allow"]
    assert wrong.headers["Content-Type"] == keyless.headers["Content-Type"]
    assert wrong.headers["X-Content-Type-Options"] == "nosniff"
    shape = {key: type(value) for key, value in wrong.json().items()}
    assert shape == {key: type(value) for key, value in keyless.json().items()}


@only("ends")
def test_megabytes_arrive_before_the_closing_frame_and_then_the_answer_is_204(dialect):
    texts = [f"{n:04}" + "x" * 12_000 for n in range(1000)]
    with dialect.follow() as stream:
        dialect.write(*texts)
        dialect.finish()
        frames = list(stream)
    assert [dialect.text(frame) for frame in frames[-1001:]] == [*texts, None]
    assert dialect.follow(frames[-1].id).status == 204
    assert [frame.id for frame in dialect.follow(frames[-2].id)] == [frames[-1].id]
    dialect.write("late", status=409)


@only("deletes")
def test_delete_ends_readers_and_removes_the_stream(dialect):
    dialect.write("a")
    with dialect.follow() as stream:
        assert dialect.read(stream, 1) == ["a"]
        assert dialect.delete().status_code == 204
        assert list(dialect.frames(stream)) == []
    assert dialect.api.get(dialect.home).status_code == 404
    assert dialect.delete().status_code == 404


def test_a_trailing_slash_changes_nothing(dialect):
    once = {"Idempotency-Key": "k"}
    first = dialect.write("a", headers=once)
    ticket = dialect.api.send_json("/v1/tickets/", {"url": dialect.path})["ticket"]
    dialect.path, dialect.write_path = f"{dialect.path}/", f"{dialect.write_path}/"
    assert dialect.write("a", headers=once) == first
    with (
        Api(str(dialect.api.base_url)) as browser,
        dialect.follow(via=browser, ticket=ticket) as stream,
    ):
        assert dialect.read(stream, 1) == ["a"]
