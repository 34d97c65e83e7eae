from flask import Blueprint, render_template, request, session
from flask_login import current_user, login_required

from .extensions import arbiter, db
from .models import Order

blueprint = Blueprint("orders", __name__)


@blueprint.get("/")
def index():
    if not current_user.is_authenticated:
        return render_template("login.html")
    # The feed goes on from `cursor`, so each order and export is in the page or in the feed.
    with arbiter.snapshot(db.session, current_user.stream) as cursor:
        query = db.select(Order).filter_by(user_id=current_user.id).order_by(Order.id.desc())
        orders = db.session.scalars(query.limit(50)).all()
        return render_template("index.html", orders=orders, cursor=cursor)


@blueprint.post("/orders")
@login_required
def create():
    current_user.lock()
    identity = {"user_id": current_user.id, "key": request.form["key"]}
    if order := db.session.scalar(db.select(Order).filter_by(**identity)):
        return {"id": order.id, "item": order.item}  # The first post's response was lost.
    order = Order(**identity, item=request.form["item"])
    db.session.add(order)
    db.session.flush()  # For its id.
    data = {"id": order.id, "item": order.item}
    arbiter.publish(current_user.stream, data, type="order", session=db.session)
    db.session.commit()  # Without this, there is neither an order nor an event.
    return data, 201


@blueprint.get("/feed")
@login_required
def feed():
    return arbiter.stream(current_user.stream, reader=session["login"])
