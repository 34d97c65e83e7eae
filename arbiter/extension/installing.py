"""Setting Arbiter up on an app: its settings, its database, its routes and its commands."""

from collections import ChainMap

from flask import Flask
from flask_sqlalchemy import SQLAlchemy

from arbiter import manage
from arbiter.agents.agent import Agent
from arbiter.agents.registry import BUILT_IN, load_agents
from arbiter.api import BLUEPRINTS
from arbiter.errors import SetupError
from arbiter.postgres.connections import Address, parse_url
from arbiter.runtime import Installation, installations
from arbiter.settings import Settings
from arbiter.web.blueprint import mount


def install(
    app: Flask, db: SQLAlchemy | None, url_prefix: str | None, python_agents: dict[str, Agent]
) -> Installation:
    if "arbiter" in app.extensions:
        raise SetupError("this app has Arbiter already; give yours to create_app(arbiter=...)")
    if db is None:
        settings = Settings.load(app.config)
        address = parse_url(settings.database_url) if settings.database_url else None
    else:
        settings = Settings.load({**app.config, "DATABASE_URL": None})
        address = _address(app, db)
    agents = ChainMap(python_agents, load_agents(settings.agents), BUILT_IN)
    services = [service for blueprint in BLUEPRINTS for service in blueprint.services]
    installation = Installation(app, settings, address, agents, services)
    app.extensions["arbiter"] = installation
    installations.add(installation)
    mount(app, BLUEPRINTS, url_prefix)
    app.cli.add_command(manage.flask_commands)
    return installation


def _address(app: Flask, db: SQLAlchemy) -> Address:
    """The host's database. Arbiter keeps its own connections to it, and never takes the host's."""
    if "sqlalchemy" not in app.extensions:
        raise SetupError("call db.init_app(app) before arbiter.init_app(app, db)")
    with app.app_context():
        url = db.engine.url
    if url.get_backend_name() != "postgresql":
        raise SetupError(
            f"Arbiter needs Postgres, and the app's database is {url.get_backend_name()}"
        )
    extra = app.config.get("SQLALCHEMY_ENGINE_OPTIONS", {}).get("connect_args", {})
    return {**parse_url(url.render_as_string(hide_password=False)), **extra}
