"""After a restore and `arbiter restored`, no reader passes over new events in silence."""

import contextlib
import re
import subprocess

import pytest

from tests.durable.conftest import APP
from tests.support.dialects import DIALECTS, NamedStream
from tests.support.patched import under_gevent
from tests.support.postgres import sql
from tests.support.server import Server, cli
from tests.support.waiting import until


@pytest.fixture
def site(cluster, database, tmp_path):
    """A server that can be backed up with pg_dump, and restored."""

    class Site(Server):
        def back_up(self):
            dump = [cluster.program("pg_dump"), "-Fc", "--schema=arbiter", database]
            (tmp_path / "dump").write_bytes(subprocess.check_output(dump))

        def restore(self, *flags):
            self.stop()
            sql(database, "DROP SCHEMA arbiter CASCADE")
            restore = [cluster.program("pg_restore"), "-d", database, tmp_path / "dump"]
            subprocess.run(restore, check=True)
            done = cli("restored", *flags, DATABASE_URL=database)
            assert done.returncode == 0, done.stderr
            self.start()
            return int(re.search(rb"count from (\d+)", done.stdout)[1])

    with contextlib.closing(Site(database, 1, APP, ARBITER_LEASE_SECONDS=2)) as site:
        yield site.start()


def last_id(dialect, count):
    with dialect.follow() as stream:
        frames = dialect.frames(stream)
        return [next(frames) for _ in range(count)][-1].id


def first_events(stream, count, *cursor, **params):
    with stream.follow(*cursor, **params) as frames:
        return [stream.text(each) or each.event for each in frames.take(count)]


def test_a_cursor_from_before_a_restore_is_told_in_every_dialect(site):
    api = site.api("default")
    dialects = {name: kind(api) for name, kind in DIALECTS.items()}
    for dialect in dialects.values():
        dialect.write("kept")
    kept = {name: last_id(dialect, 1) for name, dialect in dialects.items()}
    site.back_up()
    refused = cli("restored", DATABASE_URL=site.database)
    assert refused.returncode == 1 and b"Stop them all first" in refused.stderr
    stream, young = dialects["stream"], NamedStream(api, "younger-than-the-backup")
    young.write("kept by nobody")
    for again in (False, True):  # The same backup, restored twice, must not repeat the seqs either.
        writable = [young, *(dialects[name] for name in ("stream", "session", "tasks"))]
        for dialect in writable if again else [young, *dialects.values()]:
            dialect.write("lost", "lost")
        lost = {n: last_id(d, 3) for n, d in dialects.items() if d in writable or not again}
        lost_young = last_id(young, 1)
        floor = site.restore()
        with api.follow("/v1/chat?follow=true", "3") as notices:  # Nor had anyone chatted.
            assert notices.one().event == "stream.gap"
        with young.follow(lost_young) as stale, young.follow(since_seq=0) as waiting:
            assert stale.one().event == "stream.gap"  # One that has missed nothing hears of none.
            young.write("new", params={"expect_seq": 0})
            assert young.text(stale.one()) == "new"
            assert (waiting.one().id, first_events(young, 1)) == (str(floor + 1), ["new"])
        for dialect in writable:
            dialect.write(*["new"] * 5)

        assert first_events(young, 2, lost_young) == ["stream.gap", "new"]
        for cursor in (lost.pop("stream"), kept["stream"]):
            assert first_events(stream, 3, cursor) == ["stream.gap", "kept", "new"]
        assert first_events(stream, 1, last=6) == ["kept"]
        for name, cursor in lost.items():
            with dialects[name].follow(cursor) as answer:
                assert answer.status == {"session": 400, "tasks": 410}.get(name, 409), name
        for name in ("session", "tasks"):  # These have lost nothing, and so can go on.
            with dialects[name].follow(kept[name]) as frames:
                assert dialects[name].read(frames, 1) == ["new"]
            with dialects[name].follow(last_id(dialects[name], 5)) as frames:
                assert dialects[name].read(frames, 1) == ["new"]

    assert "restored" in list(dialects["run"].follow())[-1].json["error"]
    assert list(dialects["log"].follow(kept["log"]))[-1].json["status"] == "interrupted"
    api.send_json(f"{stream.home}/redact", {"seqs": [1]}, 409)
    sql(site.database, """SELECT arbiter.publish('from-sql', '{"text": "new"}', 'note')""")
    page = api.get("/v1/streams/from-sql/events", params={"since_seq": 0}).json()
    assert [event["seq"] for event in page["events"]] == [floor + 1]


def test_a_paused_run_is_failed_unless_it_is_to_be_kept(site, tmp_path):
    api = site.api("default")
    body = {"agent": "errand", "message": "Hi", "data": {"folder": str(tmp_path)}}
    with api.follow("/v1/orchestrate", None, "POST", body) as stream:
        run = f"/v1/requests/{stream.headers['X-Request-Id']}"
    until(lambda: api.get(run).json()["request"]["waiting_for"])
    site.back_up()
    for flags, status in [(["--keep-paused"], 200), ([], 409)]:
        site.restore(*flags)
        api.send_json(f"{run}/answers", {"name": "go", "value": "yes"}, status)
        assert list(api.follow(f"{run}/events"))[-1].json["ok"] is bool(flags)


def test_the_command_outwaits_a_long_statement_and_any_lock_in_a_patched_host(database):
    sql(
        database,
        """SELECT arbiter.publish('s', '1');
           CREATE FUNCTION slowly() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
               ASSERT current_setting('lock_timeout') = '0';
               ASSERT current_setting('statement_timeout') = '0';
               PERFORM pg_sleep(0.6);
               RETURN NULL;
           END $$;
           CREATE TRIGGER slowly AFTER INSERT ON arbiter.restores EXECUTE FUNCTION slowly();
           CREATE TRIGGER slowly AFTER UPDATE ON arbiter.events EXECUTE FUNCTION slowly()""",
    )
    script = """
        import flask, arbiter.postgres.database
        arbiter.postgres.database.STATEMENT_SECONDS = -0.5  # The usual deadline is 1 s more.
        arbiter.Arbiter(app := flask.Flask("host"))
        seen = app.test_cli_runner().invoke(args="arbiter restored").output
    """
    assert "renumbered: 1." in under_gevent(script, DATABASE_URL=database)
