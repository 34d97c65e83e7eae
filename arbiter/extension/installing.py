"""Installing Arbiter on a Flask app, and reporting the mistakes that show without connecting."""

import difflib
import logging
import weakref
from collections import ChainMap
from collections.abc import Callable
from contextlib import nullcontext, suppress
from urllib.parse import quote

import psycopg2
from flask import Flask, request_finished, request_started
from flask_sqlalchemy import SQLAlchemy
from psycopg2.extensions import make_dsn
from sqlalchemy import Engine

from arbiter.agents.agent import Agent
from arbiter.agents.registry import BUILT_IN, load_agents
from arbiter.api import BLUEPRINTS
from arbiter.cli import manage
from arbiter.errors import SetupError
from arbiter.patches import (
    anyio_locals,
    flask_run,
    gevent_lock,
    logging_exit,
    psycopg2_wait,
    sqlalchemy_commit,
)
from arbiter.postgres.connections import Address, parse_url
from arbiter.postgres.credentials import address_in, following_engine, with_password_command
from arbiter.postgres.embedded import EmbeddedPostgres
from arbiter.postgres.harmless import watch_transactions
from arbiter.postgres.host_drivers import DRIVERS, UNFIT
from arbiter.runtime import Installation, installations
from arbiter.services import SERVICES
from arbiter.settings import PARSERS, Settings, given
from arbiter.web.answers import after_hosts_hooks
from arbiter.web.blueprint import before_hosts_hooks, mount

log = logging.getLogger("arbiter")


def install(
    app: Flask,
    db: SQLAlchemy | None,
    url_prefix: str | None,
    routes: bool,
    python_agents: dict[str, Agent],
    error_handlers: list[Callable[[Exception], str]],
) -> Installation:
    """Do the work of `init_app`: load the settings and agents, and add the routes and commands."""
    if "arbiter" in app.extensions:
        raise SetupError("this app has Arbiter already; give yours to create_app(arbiter=...)")
    if url_prefix and not url_prefix.startswith("/"):
        raise SetupError(f"url_prefix must begin with a slash, as in '/{url_prefix}'")
    for patch in (anyio_locals, gevent_lock, logging_exit, psycopg2_wait, sqlalchemy_commit):
        patch.check()
    watch_transactions()
    _warn_of_misspelt_settings(app)
    settings = Settings.load(app.config if db is None else {**app.config, "DATABASE_URL": None})
    address, engine = None, None
    if settings.database_url:
        prefix = "ARBITER_" if given(app.config, "ARBITER_DATABASE_URL") else ""
        address = address_in(settings, settings.database_url, f"{prefix}DATABASE_URL")
    elif db is not None and (hosts := _engine(app, db)).name != "sqlite":
        address, engine = _hosts_address(app, hosts, settings), hosts
        if address.get("host") == EmbeddedPostgres(settings.data_dir).address["host"]:
            address = None  # So that it is restarted if it dies.
    for name, url in [("LISTEN", settings.listen_url), ("REPLICA", settings.replica_url)]:
        if url:
            parse_url(url, f"ARBITER_{name}_URL")
    agents = ChainMap(python_agents, load_agents(settings.agents), BUILT_IN)
    installation = Installation(app, settings, address, agents, SERVICES, error_handlers, engine)
    app.extensions["arbiter"] = installation
    installations.add(installation)
    if routes:
        mount(app, BLUEPRINTS, url_prefix)
    request_started.connect(before_hosts_hooks, app)
    request_finished.connect(after_hosts_hooks, app)
    app.cli.add_command(manage.flask_commands)
    flask_run.apply()
    return installation


def embedded_database(app: Flask) -> str:
    """Start the embedded Postgres, and return its URL for `SQLALCHEMY_DATABASE_URI`.

    Your tables are then in Arbiter's database, so `session=` is atomic with no server to set up.

    :param app: The app whose config, or else the environment, may name an `ARBITER_DATA_DIR`.
    :return: A SQLAlchemy URL. The server runs for as long as this process does.
    :raises SetupError: If the data folder cannot be used.
    """
    address = EmbeddedPostgres(Settings.load({**app.config, "DATABASE_URL": None}).data_dir).use()
    return f"postgresql+psycopg2://postgres@/postgres?host={quote(address['host'], safe='')}"


def _engine(app: Flask, db: SQLAlchemy) -> Engine:
    if not hasattr(type(db), "engines"):
        raise SetupError(f"db must be your flask_sqlalchemy.SQLAlchemy, not a {type(db).__name__}")
    if "sqlalchemy" not in app.extensions:
        raise SetupError("call db.init_app(app) before arbiter.init_app(app, db)")
    with app.app_context():
        if None not in db.engines:
            raise SetupError("set SQLALCHEMY_DATABASE_URI, or ARBITER_DATABASE_URL")
        return db.engine.engine  # A test's fixture may have put a connection there.


def _hosts_address(app: Flask, engine: Engine, settings: Settings) -> Address:
    """Return the address at which Arbiter opens its own connections to the host's database."""
    if engine.name != "postgresql":
        raise SetupError(
            f"Arbiter needs Postgres, and the app's database is {engine.name}; "
            "give Arbiter one of its own in ARBITER_DATABASE_URL"
        )
    options = app.config.get("SQLALCHEMY_ENGINE_OPTIONS", {})
    if engine.driver not in DRIVERS or options.get("isolation_level") == "AUTOCOMMIT":
        log.warning("On this app's engine, session= will be refused: %s", UNFIT)
    url = engine.url.render_as_string(hide_password=False)
    address = dict(parse_url(url, "SQLALCHEMY_DATABASE_URI"))
    for name, value in options.get("connect_args", {}).items():
        with suppress(psycopg2.Error):  # It is for the host's driver, and libpq does not know it.
            make_dsn(**{name: value})
            address[name] = value
    address.pop("target_session_attrs", None)  # Arbiter asks each server whether it is the primary.
    if settings.password_command:
        return with_password_command(address, settings.password_command)
    weak_app = weakref.ref(app)  # The background work must not keep a dropped app alive.
    return following_engine(
        address,
        engine,
        "creator" in options or "pool" in options,
        lambda: alive.app_context() if (alive := weak_app()) else nullcontext(),
    )


def _warn_of_misspelt_settings(app: Flask) -> None:
    for name in app.config.keys() - PARSERS.keys():
        if name.startswith("ARBITER_"):
            for near in difflib.get_close_matches(name, PARSERS, 1, 0.85):
                log.warning("%s is not a setting of Arbiter's; did you mean %s?", name, near)
