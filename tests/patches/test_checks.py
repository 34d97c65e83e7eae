"""A library that has lost what we patch is reported at start."""

import importlib
import sys
from types import SimpleNamespace

import psycopg2.extensions
import pytest
from flask import Flask
from gunicorn.workers.ggevent import GeventWorker

from arbiter import Arbiter
from arbiter.errors import SetupError
from arbiter.patches import gevent_lock, sqlalchemy_commit
from arbiter.server.hooks import post_fork


@pytest.mark.parametrize(
    ("owner", "name", "library"),
    [
        (gevent_lock, "_Lock", "gevent"),
        (sqlalchemy_commit, "DefaultDialect", "SQLAlchemy"),
        (psycopg2, "extensions", "psycopg2-binary"),
    ],
)
def test_init_app_names_the_library_and_its_version(monkeypatch, owner, name, library):
    monkeypatch.setattr(owner, name, object)
    with pytest.raises(SetupError, match=rf"{library} \d\S+ lacks "):
        Arbiter(Flask("host"))


def test_a_changed_anyio_is_only_warned_of(monkeypatch, caplog):
    importlib.import_module("anyio.to_thread")
    Arbiter(Flask("host"))
    assert "anyio" not in caplog.text
    for name in [name for name in sys.modules if name.startswith("anyio.")]:
        monkeypatch.delattr(sys.modules[name], "threadlocals", raising=False)
    Arbiter(Flask("host"))
    assert "This anyio has no threadlocals" in caplog.text


def test_a_worker_does_not_boot_on_a_changed_gunicorn(monkeypatch):
    with pytest.raises(SetupError, match="lacks SIG_QUEUE"):
        post_fork(SimpleNamespace(), None)
    for kind in (GeventWorker, GeventWorker.__base__):
        monkeypatch.delattr(kind, "timeout_ctx")
    with pytest.raises(SetupError, match="lacks timeout_ctx"):
        post_fork(SimpleNamespace(), None)
