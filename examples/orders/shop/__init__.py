"""A shop in which each user follows their own orders and exports live."""

import os
import secrets
from pathlib import Path

from celery import Celery, Task
from flask import Flask

from arbiter import embedded_database

from . import auth, exports, orders
from .extensions import arbiter, csrf, db, login_manager


def create_app(**config):
    app = Flask(__name__, instance_path=os.environ.get("INSTANCE_PATH"))
    instance = Path(app.instance_path)
    instance.mkdir(parents=True, exist_ok=True)
    app.config.update(
        SQLALCHEMY_DATABASE_URI=os.environ.get("DATABASE_URL"),
        BROKER_URL=os.environ.get("BROKER_URL") or f"sqla+sqlite:///{instance}/broker.db",
        SESSION_COOKIE_SAMESITE="Lax",
        WTF_CSRF_TIME_LIMIT=None,  # The page stays open for hours, and is never reloaded.
    )
    app.config.update(config)
    if not app.config["SQLALCHEMY_DATABASE_URI"]:
        app.config["SQLALCHEMY_DATABASE_URI"] = embedded_database(app)
    app.secret_key = app.secret_key or kept_secret(instance / "secret_key")

    db.init_app(app)
    login_manager.init_app(app)
    csrf.init_app(app)
    arbiter.init_app(app, db, url_prefix="/arbiter")  # The page needs only the module there.
    init_celery(app)
    for module in (auth, orders, exports):
        app.register_blueprint(module.blueprint)
    return app


def init_celery(app):
    class TaskInAppContext(Task):
        def __call__(self, *args, **kwargs):
            with app.app_context():
                return self.run(*args, **kwargs)

    celery = Celery(app.name, broker=app.config["BROKER_URL"], task_cls=TaskInAppContext)
    celery.set_default()
    app.extensions["celery"] = celery


def kept_secret(path):
    """Made once, so that a login outlives a restart."""
    if not path.exists():
        path.touch(mode=0o600)
        path.write_text(secrets.token_hex())
    return path.read_text()
