"""A view opens a run, a Celery task writes it and a log, and the page follows both."""

import time

from celery import shared_task
from flask import Blueprint, abort, request, session
from flask_login import current_user, login_required

from arbiter import Event

from .extensions import arbiter, db
from .models import Export, Order

blueprint = Blueprint("exports", __name__, url_prefix="/exports")


@shared_task
def export_orders(export_id):
    with arbiter.write_run(export_id) as run, arbiter.write_log("export") as log:
        export = db.session.get_one(Export, export_id)
        export.log_id = log.id
        query = db.select(Order.id, Order.item).filter_by(user_id=export.user_id)
        orders = db.session.execute(query.order_by(Order.id)).all()
        db.session.commit()
        run.send(Event("started", {"total": len(orders)}))  # Now the page can ask for the log.

        for done, order in enumerate(orders, 1):
            if run.cancelled:
                print("Canceled.", file=log)
                return
            send_to_accounting(order)
            print(f"Sent order {order.id}: {order.item}", file=log)
            run.send(Event("progress", {"done": done}))


def send_to_accounting(order):
    time.sleep(1)  # Your slow work goes here.


@blueprint.post("")
@login_required
def create():
    """Start an export. `after` names the previous one, so a repeated post starts no second."""
    current_user.lock()
    if request.form.get("after", "") != current_user.export_id:
        return {"id": current_user.export_id}, 202  # A double click, a retry or another tab.
    # The run fails if its task waits in the queue for 60 s, or has been dead for 60 s.
    export_id = current_user.export_id = arbiter.open_run(lease_seconds=60)
    db.session.add(Export(id=export_id, user_id=current_user.id))
    arbiter.publish(current_user.stream, {"id": export_id}, type="export", session=db.session)
    db.session.commit()
    export_orders.delay(export_id)
    return {"id": export_id}, 202


def own_export(export_id):
    """Load an export of the current user's. Arbiter does not check who owns a run."""
    return db.first_or_404(db.select(Export).filter_by(id=export_id, user_id=current_user.id))


@blueprint.get("/<export_id>/progress")
@login_required
def follow_progress(export_id):
    return arbiter.stream_run(own_export(export_id).id, reader=session["login"])


@blueprint.get("/<export_id>/log")
@login_required
def follow_log(export_id):
    log_id = own_export(export_id).log_id or abort(404)
    return arbiter.stream_log("export", log_id, reader=session["login"])


@blueprint.post("/<export_id>/cancel")
@login_required
def cancel(export_id):
    return {"canceled": arbiter.cancel(own_export(export_id).id)}
