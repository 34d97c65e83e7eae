"""A database that the release wrote, opened by today's code."""

import hmac
import json
from pathlib import Path

import pytest

from arbiter.postgres.connections import parse_url
from arbiter.postgres.schema import migrate
from tests.released.record import SETTINGS, answer
from tests.support.dialects import NamedStream, task_event
from tests.support.postgres import sql, sql_session
from tests.support.receiver import Receiver
from tests.support.release import checkout, released_python
from tests.support.server import ROOT, cli
from tests.support.sse import text_of
from tests.support.waiting import until

HERE = Path(__file__).parent
FACTS = json.loads((HERE / "answers.json").read_text())
COLUMNS = """SELECT table_name, string_agg(quote_ident(column_name), ', ')
             FROM information_schema.columns WHERE table_schema = 'arbiter' GROUP BY table_name"""


@pytest.fixture
def database(cluster):
    url = cluster.new_database("template0")
    sql(url, (HERE / "dump.sql").read_text())
    return url


@pytest.fixture
def server(serve, database):
    """Retention by age is held off, since the dump grows older every day."""
    sql(database, "UPDATE arbiter.idempotency_keys SET created_at = arbiter.now_ms()")
    with sql_session(database) as cursor:
        cursor.execute("SELECT pg_advisory_lock(hashtext('arbiter.janitor'))")
        yield serve(**SETTINGS)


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


def test_no_released_migration_is_edited():
    released = list((checkout() / "migrations/versions").glob("*.py"))
    assert released
    for path in released:
        assert (ROOT / path.relative_to(checkout())).read_bytes() == path.read_bytes()


def test_everything_reads_as_it_did_and_can_be_written_on(server, database):
    api = server.client(FACTS["keys"]["full"])
    for read, (status, body) in FACTS["reads"]:
        got_status, got = answer(api, *read)
        wanted = comparable(body)
        assert (got_status, without_additions(comparable(got), wanted)) == (status, wanted), read

    assert server.client(FACTS["keys"]["revoked"]).get("/v1/streams").status_code == 401
    narrow = server.client(FACTS["keys"]["narrow"])
    assert narrow.get("/v1/streams").json()["streams"] == []
    assert narrow.post("/v1/requests").status_code == 403
    assert [frame.id for frame in server.client().follow(FACTS["ticket"])] == ["1", "2", "3", "4"]

    repeat = FACTS["repeat"]
    again = api.post(repeat["path"], content=repeat["body"], headers={"Idempotency-Key": "odd"})
    assert again.text == repeat["answer"]
    assert NamedStream(api, "open").write("e")["first_seq"] == 5
    assert NamedStream(api, "deleted").write("e")["first_seq"] == 5
    assert NamedStream(api, "closed").write("e", status=409)

    run = f"{FACTS['live run']}/events"
    api.send_json(
        run, [{"type": "text", "data": {"delta": "!"}}, {"type": "done", "data": {"ok": True}}]
    )
    assert list(api.follow(run))[-1].json["content"] == "so far!"
    assert api.post(f"{FACTS['live log']}/log", content="d").json()["first_line"] == 3
    message = {"type": "input.message", "data": {}}
    assert api.send_json(f"{FACTS['session']}/events", message)["data"][0]["sequence"] == 3

    with Receiver() as receiver:
        sql(database, "UPDATE arbiter.subscriptions SET url = %s", [receiver.url])
        envelope = api.send_json("/task-events", task_event("c"))
        [delivered] = until(lambda: receiver.requests)
    assert (envelope["sequence"], envelope["taskVersion"], delivered.json) == (3, 3, envelope)
    signature = hmac.digest(b"s3", delivered.body, "sha256").hex()
    assert delivered.headers["X-AgentRail-Signature"] == f"sha256={signature}"

    api.send_json(FACTS["paused schedule"], {"status": "active"}, 200, "PATCH")
    until(lambda: "succeeded" in api.get(f"{FACTS['paused schedule']}/runs").text)
    *frames, done = api.follow(f"{FACTS['orphaned run']}/events")
    assert text_of(frames).isdigit() and "interrupted by a server restart" in done.json["error"]


def test_the_releases_embedded_postgres_opens(data_dir):
    script = "from arbiter.cli import main; main(['keys', 'create', '--tenant=early'])"
    released_python("-c", script, ARBITER_DATA_DIR=data_dir)
    assert b"early" in cli("keys", "list", ARBITER_DATA_DIR=data_dir).stdout
