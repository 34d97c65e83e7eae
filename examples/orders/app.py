"""A Flask app with its own login. An order and its event commit together, and the page follows.

It needs a Postgres for its own table. While `make run` is up, the embedded one will do:

export DATABASE_URL="postgresql+psycopg2://postgres@/postgres?host=$HOME/.local/share/arbiter/postgres"
flask --app examples/orders/app.py run
"""

import os
import secrets
import sys
from functools import wraps

from flask import Flask, abort, redirect, render_template, request, session
from flask_sqlalchemy import SQLAlchemy

from arbiter import Arbiter

app = Flask(__name__)
app.config["SQLALCHEMY_DATABASE_URI"] = os.environ.get("DATABASE_URL") or sys.exit(__doc__)
app.config["SESSION_COOKIE_SAMESITE"] = "Lax"
app.secret_key = os.environ.get("SECRET_KEY") or secrets.token_hex()
db = SQLAlchemy(app)
arbiter = Arbiter()
arbiter.init_app(app, db, url_prefix="/arbiter")


class Order(db.Model):
    id = db.Column(db.Integer, primary_key=True)
    item = db.Column(db.Text, nullable=False)
    customer = db.Column(db.Text, nullable=False)


with app.app_context():
    db.create_all()


def login_required(view):
    @wraps(view)
    def guarded():
        return view() if "name" in session else abort(401)

    return guarded


@app.get("/")
def index():
    return render_template("index.html", name=session.get("name"))


@app.post("/login")
def login():
    session["name"] = request.form["name"]  # A real app checks a password here.
    return redirect("/")


@app.post("/orders")
@login_required
def create_order():
    order = Order(item=request.form["item"], customer=session["name"])
    db.session.add(order)
    data = {"item": order.item, "customer": order.customer}
    arbiter.publish("orders", data, type="created", session=db.session)
    db.session.commit()  # The order and its event, or neither.
    return "", 204


@app.get("/orders/feed")
@login_required
def feed():
    return arbiter.stream("orders", last=20)
