from flask import Blueprint, redirect, render_template, request
from flask_login import current_user, login_required, login_user, logout_user
from werkzeug.security import check_password_hash, generate_password_hash

from .extensions import arbiter, db, login_manager
from .models import User

blueprint = Blueprint("auth", __name__)


@login_manager.user_loader
def load_user(user_id):
    return db.session.get(User, user_id)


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
    login_user(user)
    return redirect("/")


@blueprint.post("/logout")
@login_required
def logout():
    # A login is checked only when a stream opens, so end those that are open in other tabs.
    arbiter.disconnect(current_user.key)
    logout_user()
    return redirect("/")
