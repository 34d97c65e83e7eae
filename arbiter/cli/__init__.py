"""The `arbiter` command."""

from importlib import import_module
from typing import Any

import click

from arbiter.errors import ArbiterError

# Loaded on use, so that the client's commands start without importing the server.
_COMMANDS = {"serve": "serve", "migrate": "manage", "keys": "manage", "run": "run"}


class Commands(click.Group):
    def __init__(self, *args: Any, offers: tuple[str, ...] = tuple(_COMMANDS), **kwargs: Any):
        super().__init__(*args, **kwargs)
        self._offers = offers

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._offers)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._offers:
            return None
        module = import_module(f"arbiter.cli.{_COMMANDS[cmd_name]}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ArbiterError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=Commands)
@click.version_option(package_name="arbiter-streams")
def main() -> None:
    """Durable, resumable event streams for Flask and Postgres."""
