"""A password that changes for each connection, as a cloud's token does."""

import contextlib
import itertools
import shlex
import sys

import psycopg2
import pytest
import sqlalchemy as sa
from flask import current_app

from tests.support.host import make_host, stored
from tests.support.postgres import Cluster, sql
from tests.support.server import cli
from tests.support.waiting import until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def guarded():
    """A cluster on which the role `app` needs its password."""
    with contextlib.closing(Cluster()) as cluster:
        cluster.sql("CREATE ROLE app LOGIN SUPERUSER")
        rules = cluster._postgres.data / "pg_hba.conf"
        rules.write_text(f"host all app 127.0.0.1/32 password\n{rules.read_text()}")
        cluster.configure()
        yield cluster


def rotate(cluster, token):
    cluster.sql(f"ALTER ROLE app PASSWORD '{token}'")
    cluster.sql(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'app'"
    )
    return token


@pytest.mark.parametrize("way", ["psycopg2", "psycopg", "creator"])
def test_it_connects_as_the_hosts_engine_does(guarded, way):
    admin = guarded.new_database()
    url, numbers = admin.replace("postgres@", "app@"), itertools.count()
    if way == "creator":
        options = {"creator": lambda: psycopg2.connect(url, password=current_app.config["TOKEN"])}
        host = make_host("postgresql://", SQLALCHEMY_ENGINE_OPTIONS=options)
    else:
        host = make_host(url, way, ARBITER_LISTEN_URL=url)
    host.arbiter.init_app(host.app, host.db)
    with host.app.app_context():
        engine, host.url = host.db.engine, admin

    def give_token(_dialect, _record, _arguments, parameters):
        parameters["password"] = current_app.config["TOKEN"]

    if way != "creator":
        sa.event.listen(engine, "do_connect", give_token)
    try:
        for number in (1, 2):
            host.app.config["TOKEN"] = rotate(guarded, f"to ken/{next(numbers)}")
            host.arbiter.publish("s", number)
        assert stored(host) == [1, 2] and host.app.test_client().get("/readyz").status_code == 200
        until(lambda: host.app.extensions["arbiter"].runtime.listener.listening)
        names = "SELECT DISTINCT application_name FROM pg_stat_activity WHERE usename = 'app'"
        until(lambda: sorted(sql(admin, names)) == [("arbiter",), ("arbiter listener",)])
    finally:
        host.arbiter.shutdown(host.app)


def test_a_server_of_its_own_asks_a_command(guarded, serve, tmp_path):
    admin, token = guarded.new_database(), tmp_path / "a token"
    script = "import os, sys; assert os.environ['PGUSER'] == 'app'; print(open(sys.argv[1]).read())"
    settings = {
        "ARBITER_DATABASE_URL": admin.replace("postgres@", "app@"),
        "ARBITER_PASSWORD_COMMAND": shlex.join([sys.executable, "-Sc", script, str(token)]),
    }
    failed = cli("migrate", **settings).stderr.decode()
    assert "ARBITER_PASSWORD_COMMAND exited with 1: FileNotFoundError" in failed

    token.write_text(rotate(guarded, "first"))
    api = serve(database=admin, **settings).api()
    token.write_text("second")
    rotate(guarded, "second")
    until(lambda: api.post("/v1/streams/s/events", json={"data": 1}).status_code == 201)
