"""One process of a host app: it commits an order, with an event or without, as fast as it can."""

import sys
import time

import sqlalchemy as sa
from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from arbiter import Arbiter

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = sys.argv[1].replace("://", "+psycopg2://")
db = SQLAlchemy(app)
arbiter = Arbiter(app, db)


def commit(stream):
    db.session.execute(sa.text("INSERT INTO orders DEFAULT VALUES"))
    if stream != "-":
        arbiter.publish(stream, {"at": time.monotonic()}, session=db.session)
    db.session.commit()


with app.app_context():
    for line in sys.stdin:  # A stream or "-", and for how many seconds.
        stream, seconds = line.split()
        count, until = 0, time.monotonic() + float(seconds)
        while not count or time.monotonic() < until:
            commit(stream)
            count += 1
        print(count, flush=True)
