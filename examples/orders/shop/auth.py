import secrets

from flask import Blueprint, redirect, render_template, request, session
from flask_login import current_user, login_user, logout_user
from werkzeug.security import check_password_hash, generate_password_hash

from .extensions import arbiter, db, login_manager
from .models import User

blueprint = Blueprint("auth", __name__)


@login_manager.user_loader
def load_user(user_id):
    """Load the session's user, unless the request is from a page of an earlier login."""
    if request.args.get("login") not in (None, session.get("login")):
        return None
    return db.session.get(User, user_id)


@blueprint.get("/login")
def login_form():
    return render_template("login.html")


@blueprint.post("/login")
def login():
    name, password = request.form["name"], request.form["password"]
    user = db.session.scalar(db.select(User).filter_by(name=name))
    if user is None:
        user = User(name=name, password_hash=generate_password_hash(password))
        db.session.add(user)
        db.session.commit()
    elif not check_password_hash(user.password_hash, password):
        return render_template("login.html", error="That is not this name's password."), 401
    end_streams()  # Those of whoever was logged in before.
    login_user(user)
    session["login"] = secrets.token_hex()  # The `reader` of this login's streams.
    return redirect("/")


@blueprint.post("/logout")
def logout():
    if current_user.is_authenticated:
        end_streams()
        logout_user()
    return redirect("/")


def end_streams():
    """End this login's open streams, and refuse new ones from tabs that still send its cookie."""
    if login := session.pop("login", None):
        arbiter.disconnect(login, for_good=True)
