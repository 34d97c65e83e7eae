"""A database that the release wrote, opened by today's code."""

import hmac
import json
from functools import partial
from pathlib import Path

import pytest

from arbiter.postgres.connections import parse_url
from arbiter.postgres.schema import migrate
from tests.api.chats.talking import User, said, turn
from tests.released.record import CHAT_HOST, SETTINGS, answer
from tests.support.dialects import NamedStream, task_event
from tests.support.postgres import sql, sql_session
from tests.support.receiver import Receiver
from tests.support.release import LATEST, RELEASES, checkout, released_python
from tests.support.runs import HOST, INTERRUPTED, Watched, release
from tests.support.server import ROOT, cli
from tests.support.sse import text_of
from tests.support.waiting import until

HERE = Path(__file__).parent
COLUMNS = """SELECT table_name, string_agg(quote_ident(column_name), ', ')
             FROM information_schema.columns
             WHERE table_schema = 'arbiter' AND table_name <> 'schema_additions'
             GROUP BY table_name"""


latest_only = pytest.mark.parametrize("commit", [LATEST])


@pytest.fixture(params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture
def facts(commit):
    return json.loads((HERE / commit / "answers.json").read_text())


@pytest.fixture
def database(cluster, commit):
    url = cluster.new_database("template0")
    sql(url, (HERE / commit / "dump.sql").read_text())
    return url


@pytest.fixture
def upgrade(serve, database):
    """Starts today's server. Retention by age is held off, since the dump grows older every day."""
    sql(database, "UPDATE arbiter.idempotency_keys SET created_at = arbiter.now_ms()")
    with sql_session(database) as cursor:
        cursor.execute("SELECT pg_advisory_lock(hashtext('arbiter.janitor'))")
        yield partial(serve, **SETTINGS)


def lost_rows(database, change):
    """The rows, in their released columns, that are not there any more after `change`."""
    selects = {
        name: f"SELECT ({of})::text FROM arbiter.{name}" for name, of in sql(database, COLUMNS)
    }
    before = {name: set(sql(database, select)) for name, select in selects.items()}
    assert [name for name, rows in before.items() if not rows] == []
    change()
    lost = {name: before[name] - set(sql(database, select)) for name, select in selects.items()}
    return {name: len(rows) for name, rows in lost.items() if rows}


def without_additions(today, released):
    """Today's JSON answer, less the members that the release did not have."""
    if isinstance(today, dict) and isinstance(released, dict):
        return {
            key: without_additions(today[key], released[key]) for key in today if key in released
        }
    if isinstance(today, list) and isinstance(released, list) and len(today) == len(released):
        return list(map(without_additions, today, released))
    return today


def comparable(body):
    """Numbers stay text, so that a change in their spelling shows."""
    is_json = isinstance(body, str) and body.startswith("{")
    return json.loads(body, parse_float=str, parse_int=str) if is_json else body


def test_migrating_keeps_every_row(database):
    assert lost_rows(database, lambda: migrate(parse_url(database))) == {}


def test_the_guard_notices_a_dropped_row(database):
    careless = "DELETE FROM arbiter.events WHERE type = 'odd'"
    assert lost_rows(database, lambda: sql(database, careless)) == {"events": 1}


def assert_reads_the_same(client, read, released):
    (status, body), (got_status, got) = released, answer(client, *read)
    wanted = comparable(body)
    assert (got_status, without_additions(comparable(got), wanted)) == (status, wanted), read


def test_no_released_migration_is_edited(commit):
    released = list((checkout(commit) / "migrations").glob("*/0*.py"))
    assert released
    for path in released:
        assert (ROOT / path.relative_to(checkout(commit))).read_bytes() == path.read_bytes()


def test_everything_reads_as_it_did_and_can_be_written_on(upgrade, database, facts):
    api = (server := upgrade()).client(facts["keys"]["full"])
    for read, released in facts["reads"]:
        assert_reads_the_same(api, read, released)

    assert server.client(facts["keys"]["revoked"]).get("/v1/streams").status_code == 401
    narrow = server.client(facts["keys"]["narrow"])
    assert narrow.get("/v1/streams").json()["streams"] == []
    assert narrow.post("/v1/requests").status_code == 403
    assert [frame.id for frame in server.client().follow(facts["ticket"])] == ["1", "2", "3", "4"]

    repeat = facts["repeat"]
    again = api.post(repeat["path"], content=repeat["body"], headers={"Idempotency-Key": "odd"})
    assert again.text == repeat["answer"]
    assert NamedStream(api, "open").write("e")["first_seq"] == 5
    assert NamedStream(api, "deleted").write("e")["first_seq"] == 5
    assert NamedStream(api, "closed").write("e", status=409)

    run = f"{facts['live run']}/events"
    api.send_json(
        run, [{"type": "text", "data": {"delta": "!"}}, {"type": "done", "data": {"ok": True}}]
    )
    assert list(api.follow(run))[-1].json["content"] == "so far!"
    assert api.post(f"{facts['live log']}/log", content="d").json()["first_line"] == 3
    message = {"type": "input.message", "data": {}}
    assert api.send_json(f"{facts['session']}/events", message)["data"][0]["sequence"] == 3

    with Receiver() as receiver:
        sql(database, "UPDATE arbiter.subscriptions SET url = %s", [receiver.url])
        envelope = api.send_json("/task-events", task_event("c"))
        [delivered] = until(lambda: receiver.requests)
    assert (envelope["sequence"], envelope["taskVersion"], delivered.json) == (3, 3, envelope)
    signature = hmac.digest(b"s3", delivered.body, "sha256").hex()
    assert delivered.headers["X-AgentRail-Signature"] == f"sha256={signature}"

    api.send_json(facts["paused schedule"], {"status": "active"}, 200, "PATCH")
    until(lambda: "succeeded" in api.get(f"{facts['paused schedule']}/runs").text)
    *frames, done = api.follow(f"{facts['orphaned run']}/events")
    assert text_of(frames).isdigit() and "interrupted by a server restart" in done.json["error"]


@latest_only
def test_chats_open_whole_and_go_on(upgrade, database, facts):
    fail = "UPDATE arbiter.streams SET attributes = replace(attributes, 'completed', 'failed')"
    sql(database, f"{fail} WHERE id = (SELECT min(stream_id) FROM arbiter.chat_runs)")
    url = upgrade(app=CHAT_HOST).url
    for name, path, released in facts["chats"]:
        with User(url, name) as user:
            assert_reads_the_same(user, [path], released)
    with User(url, "ann") as ann:
        states = {chat["id"]: chat["state"] for chat in ann.chats(state="ever_failed")}
        assert states == {"c": "completed", "failed": "failed"}
        before = ann.messages()
        ann.post("/api/chat", content=json.dumps(turn("Bye", messages=[*before, said("Thanks")])))
        assert len(before) == 6 and ann.messages()[:-2] == before


@latest_only
def test_waiting_and_resumable_runs_carry_on_and_one_that_was_running_fails(upgrade, facts):
    api = upgrade(app=HOST).client(facts["keys"]["full"])
    runs = {state: Watched(api, its_id) for state, its_id in facts["unfinished runs"].items()}
    release(api)
    assert runs["running"].done()["error"] == INTERRUPTED and runs["running"].text
    for state in ("waiting", "resumable"):
        runs[state].assert_whole()
    assert [call["message"] for call in runs["waiting"].all("called")] == ["hi"]
    calls = [(call["attempt"], call["data"]) for call in runs["resumable"].all("called")]
    assert calls == [(1, {"user": 7}), (2, {"user": 7})]


def test_the_releases_embedded_postgres_opens(data_dir, commit):
    script = "from arbiter.cli import main; main(['keys', 'create', '--tenant=early'])"
    released_python("-c", script, commit=commit, ARBITER_DATA_DIR=data_dir)
    assert b"early" in cli("keys", "list", ARBITER_DATA_DIR=data_dir).stdout
