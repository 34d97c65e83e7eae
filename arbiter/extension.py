"""The Flask extension."""

from collections import ChainMap
from collections.abc import Callable, Iterable
from typing import TypeVar

from flask import Flask, Response, request
from werkzeug.exceptions import MethodNotAllowed

from arbiter.agents.agent import Agent, AgentFunction
from arbiter.agents.registry import BUILT_IN, check_agent_name, load_agents
from arbiter.api import BLUEPRINTS
from arbiter.settings import Settings
from arbiter.store.connections import parse_url
from arbiter.web.blueprint import refuse_wrong_method
from arbiter.web.runtime import Installation, installations

F = TypeVar("F", bound=AgentFunction)


class Arbiter:
    def __init__(self) -> None:
        self._agents: dict[str, Agent] = {}

    def init_app(self, app: Flask, *, url_prefix: str | None = None) -> None:
        """Add Arbiter's routes to `app`. Nothing connects or starts until it is needed."""
        settings = Settings.load(app.config)
        installation = Installation(
            app,
            settings,
            parse_url(settings.database_url) if settings.database_url else None,
            ChainMap(self._agents, load_agents(settings.agents), BUILT_IN),
            [service for blueprint in BLUEPRINTS for service in blueprint.services],
        )
        app.extensions["arbiter"] = installation
        installations.add(installation)
        for blueprint in BLUEPRINTS:
            app.register_blueprint(blueprint, url_prefix=url_prefix)
        app.before_request(_answer_our_405)

    def agent(self, name: str, *, tenants: Iterable[str] | None = None) -> Callable[[F], F]:
        """Register a generator as an agent, for every tenant or for those named."""

        def register(function: F) -> F:
            allowed = None if tenants is None else frozenset(tenants)
            self._agents[check_agent_name(name)] = Agent(function, allowed)
            return function

        return register


def _answer_our_405() -> Response | None:
    error = request.routing_exception
    return refuse_wrong_method(error) if isinstance(error, MethodNotAllowed) else None
