"""The `arbiter serve` command, which runs the stand-alone app under gunicorn."""

import os
import shlex

import click
from click.core import ParameterSource

from arbiter.access.keys import create_key, list_keys
from arbiter.cli.manage import transaction
from arbiter.errors import SetupError
from arbiter.server.addresses import Address, check_addresses, host_and_port
from arbiter.server.serve import Server
from arbiter.server.startup import prepare
from arbiter.settings import Settings

_WELCOME = """
Your first key. It is shown only once:

  export ARBITER_KEY={token}

Start a run, and watch it stream:

  curl -N -H "Authorization: Bearer {token}" {target}/v1/orchestrate -d '{{"message": "Hello from Arbiter"}}'
"""  # noqa: E501
_CONSOLE = """
Or open the console:

  {url}/#key={token}
"""
#: For each wildcard address, the loopback address to print in the welcome's URLs.
_LOOPBACK = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
_PORT = click.IntRange(1, 65535)


@click.command()
@click.option("--host", default="127.0.0.1", help="Default: 127.0.0.1, or with PORT, 0.0.0.0.")
@click.option("--port", type=_PORT, default=8000, help="Default: PORT, or 8000.")
@click.option("--workers", type=click.IntRange(1), help="Default: WEB_CONCURRENCY, or 2.")
@click.option("--first-key", is_flag=True, help="Make and print a key if there is none.")
def serve(host: str, port: int, workers: int | None, first_key: bool) -> None:
    """Migrate the database, then serve with gunicorn."""
    settings = Settings.load()
    source = click.get_current_context().get_parameter_source
    given = {name for name in ("host", "port") if source(name) is not ParameterSource.DEFAULT}
    if "port" not in given and (named := _port_from_environment()):
        host, port = host if given else "0.0.0.0", named  # As gunicorn does.
    bind = host_and_port(host, port)

    def welcome(addresses: list[Address], tls: bool) -> None:
        """Create and print a first key, if `--first-key` asks for one and none is active.

        It runs once the port is bound, so that the key's only showing is not lost in an error.
        """
        if first_key:
            with transaction() as tx:
                token = None if any(not key.revoked_at for key in list_keys(tx)) else create_key(tx)
            if token:
                click.echo(welcome_text(token, addresses, tls))

    server = Server({"bind": bind}, {"bind": bind if given else None, "workers": workers}, welcome)
    from_env = server.cfg.bind != [bind]
    check_addresses(
        server.cfg, "--bind in GUNICORN_CMD_ARGS" if from_env else "--host, --port and PORT"
    )
    prepare(settings)
    server.run()


def _port_from_environment() -> int | None:
    text = os.environ.get("PORT", "").strip()
    try:
        return int(_PORT(text)) if text else None
    except click.BadParameter:
        raise SetupError(f"PORT must be a number from 1 to 65535, not {text!r}") from None


def welcome_text(token: str, addresses: list[Address], tls: bool) -> str:
    """Return the message that shows the first key, with a curl command that uses it."""
    scheme = "https" if tls else "http"
    for address in addresses:
        if isinstance(address, tuple):
            host, port = address
            url = f"{scheme}://{host_and_port(_LOOPBACK.get(host, host), port)}"
            return (_WELCOME + _CONSOLE).format(token=token, target=url, url=url)
    path = shlex.quote(os.path.abspath(str(addresses[0])))  # No browser opens a unix socket.
    return _WELCOME.format(token=token, target=f"--unix-socket {path} {scheme}://localhost")
