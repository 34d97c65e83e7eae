"""A host's own use of its users' chats."""

import subprocess
import sys

import pytest

from arbiter.errors import Invalid, NotFound, SetupError
from tests.support.ai_sdk import texts_of
from tests.support.server import ROOT, environment
from tests.support.waiting import until


@pytest.fixture(params=["psycopg2", "psycopg"])
def host(request, hosts, database):
    host = hosts(database, request.param)
    host.arbiter.init_app(host.app, host.db)
    host.arbiter.agent("last")(lambda run: f"{len(run.history)}: {run.message}")
    with host.app.app_context():
        yield host


def test_a_job_writes_sends_renames_lists_and_deletes(host):
    arbiter, chat = host.arbiter, host.arbiter.chat(7, "c")
    assert chat.messages() == []
    chat.add("Where is it?", role="user", metadata={"by": "mail"})
    chat.add("Shipped.")
    assert arbiter.result(chat.send("last", "Thanks")).text == "3: Thanks"
    assert texts_of(chat.messages()) == ["Where is it?", "Shipped.", "Thanks", "3: Thanks"]
    assert chat.messages()[0]["metadata"] == {"by": "mail"}
    chat.rename("Parcel")
    assert [each["title"] for each in arbiter.chats("7", search="shipped")] == ["Parcel"]
    assert arbiter.chats(8) == arbiter.chats(7, tenant="other") == []
    chat.delete()
    with pytest.raises(NotFound):
        chat.rename("Gone")


def test_with_a_session_a_message_and_its_run_exist_only_after_the_commit(host):
    chat, session = host.arbiter.chat("ann", "c"), host.db.session
    chat.send("last", "never", session=session)
    session.rollback()
    chat.add("one", role="user", session=session)
    with session.begin_nested() as savepoint:
        chat.add("never", session=session)
        savepoint.rollback()
    chat.send("last", "two", session=session)
    assert chat.messages() == []
    session.commit()
    until(lambda: texts_of(chat.messages()) == ["one", "two", "1: two"])


def test_mistakes_are_named(hosts, database, tmp_path):
    host = hosts(f"sqlite:///{tmp_path}/db", "psycopg2", ARBITER_DATABASE_URL=database)
    host.arbiter.init_app(host.app, host.db)
    chat = host.arbiter.chat("ann", "c")
    with host.app.app_context(), pytest.raises(SetupError, match="embedded_database"):
        chat.add("x", session=host.db.session)
    with pytest.raises(Invalid, match="user"):
        host.arbiter.chat(None, "c")
    with pytest.raises(Invalid, match="role"):
        chat.add("x", role="system")
    with host.arbiter.capture(), pytest.raises(SetupError, match="capture"):
        host.arbiter.chat("ann", "c").add("x")


def test_one_line_puts_a_hosts_tables_on_the_embedded_postgres(data_dir):
    script = """
from flask import Flask
from flask_sqlalchemy import SQLAlchemy
from arbiter import Arbiter, embedded_database
app = Flask("host")
app.config["SQLALCHEMY_DATABASE_URI"] = embedded_database(app)
arbiter = Arbiter(app, db := SQLAlchemy(app))
with app.app_context():
    arbiter.chat("ann", "c").add("Hi", session=db.session)
    db.session.commit()
    print(arbiter.chats("ann")[0]["title"])
"""
    env = environment(ARBITER_DATA_DIR=data_dir)
    assert subprocess.check_output([sys.executable, "-c", script], env=env, cwd=ROOT) == b"Hi\n"
