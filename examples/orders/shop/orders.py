from flask import Blueprint, render_template, request, session
from flask_login import current_user, login_required

from .extensions import arbiter, db
from .models import Order

blueprint = Blueprint("orders", __name__)


@blueprint.get("/")
def index():
    return render_template("index.html" if current_user.is_authenticated else "login.html")


@blueprint.post("/orders")
@login_required
def create():
    order = Order(user_id=current_user.id, item=request.form["item"])
    db.session.add(order)
    db.session.flush()  # For its id.
    data = {"id": order.id, "item": order.item}
    arbiter.publish(current_user.key, data, type="order", session=db.session)
    db.session.commit()  # Without this, there is neither an order nor an event.
    return data, 201


@blueprint.get("/feed")
@login_required
def feed():
    return arbiter.stream(current_user.key, last=50, reader=session["login"])
