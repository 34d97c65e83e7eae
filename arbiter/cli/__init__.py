"""The `arbiter` command."""

from importlib import import_module
from typing import Any

import click

from arbiter.errors import ArbiterError

# Loaded on use, so that the client's commands start without importing the server.
_COMMANDS = {
    "serve": "cli.serve",
    "migrate": "manage",
    "keys": "manage",
    "run": "cli.run",
    "publish": "cli.publish",
    "tail": "cli.tail",
}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"arbiter.{_COMMANDS[cmd_name]}"), cmd_name)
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
