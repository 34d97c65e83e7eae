from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.dialects import NamedStream
from tests.support.postgres import sql


@pytest.fixture
def stream(api):
    return NamedStream(api)


def seen(frames):
    return [(frame.id, frame.event) for frame in frames]


def test_it_can_be_followed_before_its_first_write_and_a_read_makes_no_row(server, api, stream):
    with stream.follow() as early:
        assert next(early.frames).raw == "id: 0"
        assert api.get(stream.write_path).json() == {"events": [], "last_seq": 0, "has_more": False}
        assert not sql(
            server.database, "SELECT 1 FROM arbiter.streams WHERE tenant = %s", [api.tenant]
        )
        assert api.send_json(stream.write_path, {"data": None}) == {"first_seq": 1, "last_seq": 1}
        assert early.one().raw == "id: 1\nevent: message\ndata: null"


@pytest.mark.parametrize(
    ("params", "seqs"),
    [
        ({}, [1, 2, 3, 4]),
        ({"since_seq": 3}, [4]),
        ({"last": 2}, [3, 4]),
        ({"last": 99}, [1, 2, 3, 4]),
        ({"last": 0}, []),
        ({"types": "a"}, [1, 3]),
        ({"types": "b,c"}, [2, 4]),
        ({"types": ["a", "b"], "last": 2}, [2, 3]),
    ],
)
def test_the_stream_and_the_page_start_where_asked(api, stream, params, seqs):
    api.send_json(stream.write_path, [{"type": name, "data": 0} for name in "abac"])
    assert [
        event["seq"] for event in api.get(stream.write_path, params=params).json()["events"]
    ] == seqs
    live = stream.follow(**params)
    stream.finish()
    for frames in (list(live), list(stream.follow(**params))):
        assert [int(frame.id) for frame in frames] == [*seqs, 5] and frames[
            -1
        ].event == "stream.end"


def test_a_reader_at_the_live_end_can_reconnect_before_any_event(stream):
    stream.write("old")
    with stream.follow(last=0) as first:
        position = next(first.frames).id
    stream.write("missed")
    with stream.follow(position, last=0) as again:
        assert stream.read(again, 1) == ["missed"]


def test_one_event_after_fifty_thousand_rejected_ones_arrives(api, stream):
    for _ in range(5):
        api.send_json(stream.write_path, [{"data": 0}] * 10_000)
    stream.write("rare")
    with stream.follow(types="note") as filtered:
        assert filtered.one().id == "50001"
    page = api.get(stream.write_path, params={"types": "note", "limit": 1}).json()
    assert ([event["seq"] for event in page["events"]], page["has_more"]) == ([50_001], False)
    assert api.get(stream.write_path).json()["has_more"] is True


def test_text_format_sends_a_strings_own_lines(api, stream):
    values = ["<li>a</li>\r\n\nid: 9\n b", "\ud800", {"a": 1}]
    api.send_json(stream.write_path, [{"data": value} for value in values])
    with stream.follow(format="text") as frames:
        found = [(frame.id, frame.data) for frame in frames.take(3)]
    assert found == [("1", "<li>a</li>\n\nid: 9\n b"), ("2", "\ufffd"), ("3", '{"a":1}')]


def test_expect_seq_guards_a_write(api, stream):
    stream.write("a", params={"expect_seq": 1}, status=409)
    assert api.get(stream.home).status_code == 404
    stream.write("a", params={"expect_seq": 0})
    assert "last seq is 1" in stream.write("b", params={"expect_seq": 0}, status=409)["detail"]


def test_bad_names_and_the_servers_types_are_refused(api, stream):
    api.send_json(stream.write_path, {"type": "stream.end", "data": 0}, 400)
    for name in ("-a", "a b", "a%0A", "a" * 201):
        NamedStream(api, name).write("x", status=400)
    NamedStream(api, "a" * 196 + ".:@-").write("x")


def test_a_name_may_hold_an_email_address_and_a_refusal_gives_the_rule(api):
    name = "user:o'neil+a=b~c@example.com"
    NamedStream(api, name).write("x")
    assert api.get(f"/v1/streams/{name}").json()["name"] == name
    with api.follow("/v1/sse", stream=name) as many:
        assert many.one().json["stream"] == name
    assert "letters, digits or" in NamedStream(api, 'a"b').write("x", status=400)["detail"]


def test_a_trimmed_stream_tells_readers_who_had_a_cursor(api, stream):
    assert api.send_json(stream.home, {"max_events": 2}, 200, "PUT")["max_events"] == 2
    stream.write(*"abcde")
    with stream.follow(1, types="note") as resumed, stream.follow() as fresh:
        gap, *rest = resumed.take(3)
        assert (gap.id, gap.event, gap.json) == ("3", "stream.gap", {"first_available": 4})
        assert seen(rest) == seen(fresh.take(2)) == [("4", "note"), ("5", "note")]
    page = api.get(stream.write_path, params={"since_seq": 0}).json()["events"]
    assert [event["type"] for event in page] == ["stream.gap", "note", "note"]
    assert [each["first_seq"] for each in api.get("/v1/streams").json()["streams"]] == [4]


def test_a_deleted_name_goes_on_and_its_old_end_is_among_what_is_gone(api, stream):
    stream.write("a", "b")
    stream.delete()
    assert seen(stream.follow(1)) == [("2", "stream.gap"), ("3", "stream.end")]
    assert stream.follow(3).status == 204
    waiting = stream.follow(last=0)
    again = stream.follow(next(waiting.frames).id)
    assert stream.write("c")["first_seq"] == 4
    assert seen(waiting.take(1)) == seen(again.take(1)) == seen(stream.follow(3).take(1))
    assert seen(stream.follow(2).take(2)) == [("3", "stream.gap"), ("4", "note")]
    assert api.get(stream.home).json()["closed"] is False


def test_many_streams_resume_from_every_id_and_end_together(api):
    a, b = NamedStream(api, "a"), NamedStream(api, "b")
    a.write("a1", "a2")
    live = api.follow("/v1/sse?stream=a&stream=b")
    b.write("b1")
    a.finish()
    b.write("b2")
    b.finish()
    frames = list(live)

    def places(frames):
        return sorted((frame.json["stream"], frame.json["seq"]) for frame in frames)

    assert frames[0].json == {"stream": "a", "seq": 1, "data": {"text": "a1"}}
    assert places(frames) == [(name, seq) for name in "ab" for seq in (1, 2, 3)]
    for index, frame in enumerate(frames[:-1]):
        rest = api.follow("/v1/sse?stream=b&stream=a", frame.id)
        assert places(rest) == places(frames[index + 1 :])
    assert api.follow("/v1/sse?stream=a&stream=b", frames[-1].id).status == 204
    assert api.follow("/v1/sse?stream=a&stream=c", frames[0].id).status == 400


def test_a_hundred_streams_fit_and_a_ticket_pins_them(server, api):
    url = "/v1/sse?" + "&".join(f"stream=s{n}" for n in range(100))
    assert api.follow(f"{url}&stream=more").status == api.follow("/v1/sse").status == 400
    with api.follow(url) as stream:
        NamedStream(api, "s42").write("x")
        assert stream.one().json["stream"] == "s42"
    ticketed = api.send_json("/v1/tickets", {"url": "/v1/sse?stream=s1"})["url"]
    assert server.client().follow(f"{ticketed}&stream=s42").status == 403


@pytest.mark.parametrize("name", ["a/b", "a%2Fb"])
def test_a_name_with_a_slash_is_told_the_naming_rule(api, name):
    answer = api.post(f"/v1/streams/{name}/events", json={"data": 1})
    assert answer.status_code == 404 and "no slash, and must be 1 to 200" in answer.text
    assert "no slash, and must match" in api.post(f"/api/tasks/{name}/runs").text


def test_a_trailing_slash_does_not_free_a_ticket_from_naming_its_streams(api):
    assert "must name its streams" in api.post("/v1/tickets", json={"url": "/v1/sse/"}).text


def test_one_write_to_many_streams_is_stored_whole_or_not_at_all_and_once(api):
    NamedStream(api, "closed").write("x")
    NamedStream(api, "closed").finish()
    batch = [{"stream": name, "data": n} for n, name in enumerate(["a", "user:7", "a"])]
    for bad, status, cause in [
        ({"stream": "closed", "data": 1}, 409, "'closed' is closed"),
        ({"stream": "a b", "data": 1}, 400, "body[3].stream"),
        ({"data": 1}, 400, "body[3].stream"),
    ]:
        assert cause in api.send_json("/v1/events", [*batch, bad], status)["detail"]
    with api.follow("/v1/streams/a/sse") as live:
        for _ in range(2):
            answer = api.send_json("/v1/events", batch, headers={"Idempotency-Key": "k"})
            assert answer == {"streams": {"a": 2, "user:7": 1}}
        assert [(frame.id, frame.json) for frame in live.take(2)] == [("1", 0), ("2", 2)]


def test_writes_to_the_same_new_streams_in_opposite_orders_do_not_deadlock(api):
    def write(number):
        names = [f"{number // 4}-{n}" for n in range(50)][:: 1 if number % 2 else -1]
        return api.send_json("/v1/events", [{"stream": name, "data": 1} for name in names])

    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(write, range(40)))
    assert sorted(max(answer["streams"].values()) for answer in answers) == sorted(
        [1, 2, 3, 4] * 10
    )
    assert all(len(set(answer["streams"].values())) == 1 for answer in answers)


def test_a_prefix_narrows_the_list_and_is_no_pattern(api):
    api.send_json("/v1/events", [{"stream": name, "data": 1} for name in ("a_1", "a_2", "ab", "b")])
    for prefix, names in [("a_", ["a_1", "a_2"]), ("%", []), ("", ["a_1", "a_2", "ab", "b"])]:
        found = api.get("/v1/streams", params={"prefix": prefix}).json()["streams"]
        assert sorted(stream["name"] for stream in found) == names
