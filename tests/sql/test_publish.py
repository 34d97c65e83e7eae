"""`arbiter.publish` in SQL stores what `publish` does in Python, and refuses what that refuses."""

import hashlib
import json
import secrets
from contextlib import suppress

import psycopg2
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from psycopg2 import errors

from arbiter.errors import ArbiterError
from arbiter.formats.checks import MAX_EVENT_BYTES, NewEvent, payload
from arbiter.postgres.connections import parse_url
from arbiter.postgres.schema import migrate
from arbiter.streams.writes import append_write, close_write, delete_write, limit_write, stream_ref
from tests.support.postgres import sql, sql_session

PUBLISH = "SELECT arbiter.publish(%s, %s, %s, %s)"
S = stream_ref("default", "s")


@pytest.fixture
def cursor(database):
    with sql_session(database) as cursor:
        yield cursor


def stored(log, ref=S):
    return [tuple(event) for page in log.pages(ref) for event in page]


def nested(depth):
    return '{"[":' * (depth - 1) + '["]]{\\"",1]' + "}" * (depth - 1)


def test_the_hash_is_blake2b(cursor):
    @settings(max_examples=50)
    @given(st.integers(0, 520).flatmap(lambda size: st.binary(min_size=size, max_size=size)))
    @example(b"")
    @example(b"\xff" * 128)
    @example(b"\xff" * 129)
    @example(b"\x80" * 256)
    def check(message):
        cursor.execute("SELECT arbiter.blake2b_128(%s)", [message])
        assert cursor.fetchone() == (hashlib.blake2b(message, digest_size=16).hexdigest(),)

    check()


def test_data_is_stored_as_python_would_spell_it(cursor):
    texts = st.text(' \t\n\r"\\[]{}a\0é\x85\u2028\u2029😀')
    values = st.recursive(
        st.none() | st.integers() | texts, lambda s: st.lists(s) | st.dictionaries(texts, s)
    )

    @settings(max_examples=60)
    @given(values, st.sampled_from([None, 2, "\t\r"]))
    def check(value, indent):
        text = json.dumps(value, indent=indent, ensure_ascii=False)
        cursor.execute("SELECT arbiter.payload(%s)", [text])
        assert cursor.fetchone() == (payload(value, "data"),)

    check()


def test_it_takes_json_jsonb_and_text_and_has_defaults(cursor, log):
    cursor.execute(
        """SELECT arbiter.publish('s', '{"a": 1.50}'), arbiter.publish('s', '[\n1]'::json, 'b'),
                  arbiter.publish('s', '{"a":"b c"}'::jsonb), arbiter.publish('s', '4'::varchar),
                  arbiter.publish('s', 'null', tenant => 'acme')"""
    )
    assert stored(log) == [
        (1, "message", '{"a":1.50}'),
        (2, "b", "[1]"),
        (3, "message", '{"a":"b c"}'),
        (4, "message", "4"),
    ]
    assert stored(log, stream_ref("acme", "s")) == [(1, "message", "null")]


def test_an_error_names_its_cause(cursor, log):
    largest = json.dumps("é" * (MAX_EVENT_BYTES // 2 - 1), ensure_ascii=False)
    good = {"name": "a'" * 100, "data": nested(100), "type": "t" * 100, "tenant": "t" * 100}
    for field, values, cause in [
        ("name", ["", "-a", "a b", "a\n", "é", "a" * 201, None], "name must be 1 to 200"),
        ("type", ["", "a\n", "t" * 101, None], "type must be 1 to 100"),
        ("type", ["stream.end"], "may not begin with 'stream.'"),
        ("tenant", ["", "a/b", "t" * 101, None], "tenant must be 1 to 100"),
        ("data", [None], "data is NULL"),
        ("data", [7], "convert it with to_json"),
        ("data", ["{", "NaN", '"a\nb"', "1 2"], "invalid input syntax for type json"),
        ("data", [nested(101)], "nested more than 100 levels"),
        ("data", [f"[{largest}]"], "larger than the 4 MiB"),
    ]:
        for value in values:
            with pytest.raises(psycopg2.Error, match=cause):
                cursor.execute(PUBLISH, list((good | {field: value}).values()))
    accepted = [nested(100), largest, "[" + "[[]]," * 200 + "1]"]
    for data in accepted:
        cursor.execute(PUBLISH, list((good | {"data": data}).values()))
    ref = stream_ref(good["tenant"], good["name"])
    assert [data for _, _, data in stored(log, ref)] == accepted
    assert log.load(ref)[0].widest == MAX_EVENT_BYTES


def test_a_streams_row_changes_as_it_does_from_python(cursor, log):
    def state(ref):
        [stream] = log.load(ref)
        assert not stream.present or stream.created_at <= stream.updated_at <= stream.now
        times = {"now": 0, "created_at": 0, "updated_at": 0, "closed_at": stream.closed}
        return stream._replace(ref=None, id=0, **times), stored(log, ref)

    @settings(max_examples=15)
    @given(st.lists(st.sampled_from([1, 3, "limit", "close", "delete"]), max_size=8))
    @example([1, "limit", 1, 3, "close", 1, "delete", 3])
    def check(steps):
        ours, theirs = (stream_ref("default", secrets.token_hex(8)) for _ in range(2))
        writes = {
            "limit": lambda ref: limit_write(ref, max_events=2),
            "close": lambda ref: close_write(ref, create=True),
            "delete": delete_write,
        }
        for step in steps:
            for ref in (ours, theirs):
                with suppress(ArbiterError, errors.ObjectNotInPrerequisiteState):
                    if step in writes:
                        log.append(writes[step](ref))
                    elif ref is theirs:
                        log.append(append_write(ref, [NewEvent("message", "10")] * step))
                    else:
                        series = "SELECT arbiter.publish(%s, '10') FROM generate_series(1, %s)"
                        cursor.execute(series, [ref.name, step])
            assert state(ours) == state(theirs)

    check()


def test_a_closed_stream_fails_the_call_or_else_the_commit(cursor, log):
    cursor.execute("BEGIN; SELECT arbiter.publish('other', '1'), arbiter.publish('s', '1')")
    log.append(close_write(S, create=True))
    for statement in ("COMMIT", "BEGIN; SELECT arbiter.publish('s', '1')"):
        with pytest.raises(errors.ObjectNotInPrerequisiteState, match="stream 's' is closed"):
            cursor.execute(statement)
    assert not log.load(stream_ref("default", "other"))[0].present


def test_only_what_commits_is_stored(cursor, log):
    script = """
        BEGIN; -1; ROLLBACK;
        BEGIN; SAVEPOINT a; -2; ROLLBACK TO a; 1; SAVEPOINT b; -3; ROLLBACK TO b;
            SAVEPOINT c; 2; RELEASE c; COMMIT;
        BEGIN; 3; SAVEPOINT a; SET CONSTRAINTS ALL IMMEDIATE; -4; ROLLBACK TO a; 4; COMMIT;
        BEGIN; 5; SET CONSTRAINTS ALL IMMEDIATE; 6; RESET ALL; 7; COMMIT;
        SET session_replication_role = replica; 8"""
    for step in map(str.strip, script.split(";")):
        cursor.execute(step if step[0].isalpha() else f"SELECT arbiter.publish('s', '{step}')")
    assert stored(log) == [(n, "message", str(n)) for n in range(1, 9)]
    assert log.db.query("SELECT FROM arbiter.sql_notes") == []


def test_a_transaction_updates_a_stream_once_however_many_events_it_has(cursor, log):
    """Those of a deferred trigger too, so all its streams are locked together."""
    cursor.execute(
        """CREATE TABLE orders (id int);
           CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS
               $$ BEGIN PERFORM arbiter.publish('s', to_json(NEW.id)); RETURN NULL; END $$;
           CREATE CONSTRAINT TRIGGER tell AFTER INSERT ON orders INITIALLY DEFERRED
               FOR EACH ROW EXECUTE FUNCTION tell();
           CREATE TABLE updates (last_seq bigint);
           CREATE FUNCTION record() RETURNS trigger LANGUAGE plpgsql AS
               $$ BEGIN INSERT INTO public.updates VALUES (NEW.last_seq); RETURN NULL; END $$;
           CREATE TRIGGER record AFTER UPDATE ON arbiter.streams
               FOR EACH ROW EXECUTE FUNCTION record();
           SELECT arbiter.publish('s', to_json(n)) FROM generate_series(1, 1000) AS n;
           INSERT INTO orders SELECT generate_series(1001, 2000)"""
    )
    assert stored(log) == [(n, "message", str(n)) for n in range(1, 2001)]
    assert log.db.query("SELECT * FROM updates") == [(2000,)]


@pytest.fixture
def role(cluster):
    cluster.sql(f"CREATE ROLE {(name := f'role_{secrets.token_hex(4)}')} LOGIN")
    return name


def test_a_role_needs_one_grant_and_gets_nothing_else(database, role, log):
    url = database.replace("postgres@", f"{role}@")
    with pytest.raises(errors.InsufficientPrivilege, match="function publish"):
        sql(url, "SELECT arbiter.publish('s', '1')")
    sql(database, f"GRANT EXECUTE ON FUNCTION arbiter.publish TO {role}")
    sql(url, "SELECT arbiter.publish('s', '1')")
    assert stored(log) == [(1, "message", "1")]
    reachable = """
        SELECT proname::text, prosecdef FROM pg_proc WHERE pronamespace = 'arbiter'::regnamespace
            AND has_function_privilege(oid, 'EXECUTE')
        UNION ALL SELECT relname, true FROM pg_class WHERE relnamespace = 'arbiter'::regnamespace
            AND has_table_privilege(oid, 'SELECT, INSERT, UPDATE, DELETE, TRIGGER')"""
    has_our_rights = dict(sql(url, reachable))
    assert list(filter(has_our_rights.get, has_our_rights)) == ["publish"]
    assert not has_our_rights.keys() & {"append_notes", "payload", "blake2b_128"}
    with pytest.raises(errors.InsufficientPrivilege, match="function append_notes"):
        sql(url, "SET arbiter.noted = 1; SELECT arbiter.before_host_append('[]')")


def test_the_schema_stays_shut_to_a_role_with_default_rights_on_tables(cluster, role):
    url = cluster.new_database("template0")
    sql(url, f"ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO {role}")
    migrate(parse_url(url))
    with pytest.raises(errors.InsufficientPrivilege, match="schema arbiter"):
        sql(url.replace("postgres@", f"{role}@"), "SELECT FROM arbiter.secrets")
