"""The `arbiter worker` command, which runs agents and schedules without serving HTTP."""

import click
from flask.cli import NoAppException, ScriptInfo

from arbiter.app import create_app
from arbiter.cli.manage import grace_option, run_worker


@click.command()
@click.option(
    "--app", metavar="MODULE:APP", help="The Flask app that has your agents, as for `flask --app`."
)
@grace_option
def worker(app: str | None, grace: float) -> None:
    """Run agents and schedules, with no HTTP."""
    try:
        loaded = ScriptInfo(app_import_path=app).load_app() if app else create_app()
    except NoAppException as error:
        raise click.ClickException(error.message) from None
    run_worker(loaded, grace)
