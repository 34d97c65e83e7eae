"""The entry point of the `arbiter` command, which loads each subcommand on demand."""

from importlib import import_module
from typing import Any

import click

from arbiter.cli.stdio import prepare_streams
from arbiter.errors import ArbiterError

# Each command's module, and its line in --help. A module is loaded only to run its command, so
# that the help and the client's commands work where the server cannot be imported.
_COMMANDS = {
    "serve": ("cli.serve", "Migrate the database, then serve with gunicorn."),
    "worker": ("cli.worker", "Run agents and schedules, with no HTTP."),
    "migrate": ("cli.manage", "Bring the database's schema up to date."),
    "restored": ("cli.manage", "Tell older cursors that the database has been restored."),
    "keys": ("cli.manage", "Create, list and revoke keys."),
    "run": ("cli.run", "Run a command, and ship its output to a log."),
    "publish": ("cli.publish", "Append events from a file or a pipe to a named stream."),
    "tail": ("cli.tail", "Follow any stream until it ends, and resume by itself."),
}


class Commands(click.Group):
    """A click group that imports a subcommand only to run it, and prints ArbiterError plainly."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        try:
            module = import_module(f"arbiter.{_COMMANDS[cmd_name][0]}")
        except ModuleNotFoundError as error:
            problem = f"`arbiter {cmd_name}` needs the module {error.name}, which this Python lacks"
            raise click.ClickException(problem) from None
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> Any:
        prepare_streams()
        try:
            return super().invoke(ctx)
        except ArbiterError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=Commands)
@click.version_option(package_name="arbiter-streams")
def main() -> None:
    """Durable, resumable event streams for Flask and Postgres."""
