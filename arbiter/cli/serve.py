"""`arbiter serve`."""

import click

from arbiter.access.keys import create_key, list_keys
from arbiter.manage import transaction
from arbiter.server.serve import Server, check_port
from arbiter.server.startup import prepare
from arbiter.settings import Settings

_WELCOME = """
Your first key. It is shown only once:

  export ARBITER_KEY={token}

Start a run, and watch it stream:

  curl -N -H "Authorization: Bearer {token}" {url}/v1/orchestrate -d '{{"message": "Hello from Arbiter"}}'

Or open the console:

  {url}/#key={token}
"""  # noqa: E501


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option("--port", type=click.IntRange(1, 65535), default=8000, show_default=True)
@click.option("--workers", type=click.IntRange(1), help="Default: WEB_CONCURRENCY, or 2.")
@click.option("--first-key", is_flag=True, help="Make and print a key if there is none.")
def serve(host: str, port: int, workers: int | None, first_key: bool) -> None:
    """Migrate the database, then serve with gunicorn."""
    settings = Settings.load()
    check_port(host, port)
    prepare(settings)
    bind = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    url = f"http://127.0.0.1:{port}" if host == "0.0.0.0" else f"http://{bind}"

    def welcome() -> None:
        """Once the port is ours, so that the only showing of the key is not lost in an error."""
        with transaction() as tx:
            token = None if any(not key.revoked_at for key in list_keys(tx)) else create_key(tx)
        if token:
            click.echo(_WELCOME.format(token=token, url=url))

    Server(bind, workers, welcome if first_key else lambda: None).run()
