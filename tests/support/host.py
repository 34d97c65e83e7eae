"""A Flask app with a table of its own, to put Arbiter into."""

from types import SimpleNamespace

import sqlalchemy as sa
from flask import Flask, abort
from flask_sqlalchemy import SQLAlchemy

from arbiter import Arbiter
from tests.support.postgres import sql


def make_host(url, driver="psycopg2", **config):
    app = Flask("host")
    app.config["SQLALCHEMY_DATABASE_URI"] = url.replace("postgresql://", f"postgresql+{driver}://")
    app.config.update(config)
    db = SQLAlchemy(app)

    class Order(db.Model):
        __tablename__ = "orders"
        id = sa.Column(sa.Integer, primary_key=True)
        note = sa.Column(sa.Text)

    app.add_url_rule("/page", "page", lambda: "the page")
    app.add_url_rule("/broken", "broken", lambda: abort(500))
    for status in (404, 405, 500):
        app.register_error_handler(status, lambda error: (f"our own {error.code}", error.code))
    return SimpleNamespace(app=app, db=db, Order=Order, arbiter=Arbiter(), url=url)


def stored(host, name="s"):
    rows = "SELECT data FROM arbiter.events JOIN arbiter.streams ON id = stream_id WHERE name = %s"
    return [int(data) for (data,) in sql(host.url, f"{rows} ORDER BY seq", [name])]
