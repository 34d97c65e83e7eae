"""Credentials that are fetched for each connection, such as a cloud's short-lived tokens."""

import os
import subprocess
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import psycopg2
from sqlalchemy import Engine

from arbiter.postgres.failures import describe
from arbiter.postgres.urls import Address, parse_url
from arbiter.settings import Settings

COMMAND_SECONDS = 10

#: Under this key, an address may have a function that gives its parameters of the moment.
_FETCH = "arbiter.fetch"
#: The parameters that are ours to choose, whatever a host's own connections have.
_OURS = ("application_name", "client_encoding", "target_session_attrs")
_VARIABLES = {"host": "PGHOST", "port": "PGPORT", "user": "PGUSER", "dbname": "PGDATABASE"}


def current(address: Address) -> Address:
    """Return the parameters to connect with now. Raises OperationalError if they cannot be had."""
    if _FETCH not in address:
        return address
    try:
        fetched = address[_FETCH]()
    except Exception as error:
        problem = f"cannot get the database's credentials: {describe(error)}"
        raise psycopg2.OperationalError(problem) from error
    return {name: value for name, value in {**address, **fetched}.items() if name != _FETCH}


def address_in(settings: Settings, url: str, setting: str, like: Address | None = None) -> Address:
    """Read a setting's URL. Its password is ARBITER_PASSWORD_COMMAND's, if there is one.

    Otherwise a URL that has none gets that of `like`, where that address fetches its own.
    """
    address = parse_url(url, setting)
    if like and _FETCH in like and "password" not in address and not settings.password_command:
        return {**address, _FETCH: lambda: {"password": like[_FETCH]().get("password")}}
    return with_password_command(address, settings.password_command)


def with_password_command(address: Address, command: Sequence[str]) -> Address:
    """Have each connection's password be what `command` prints, if there is a command."""

    def fetch() -> Address:
        server = {name: str(address[key]) for key, name in _VARIABLES.items() if key in address}
        ran = subprocess.run(
            command,
            env=os.environ | server,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
        )
        if ran.returncode or not (password := ran.stdout.rstrip("\r\n")):
            said = ran.stderr.strip().rpartition("\n")[2] or "it printed nothing"
            raise OSError(f"ARBITER_PASSWORD_COMMAND exited with {ran.returncode}: {said}")
        return {"password": password}

    return {**address, _FETCH: fetch} if command else address


def following_engine(
    address: Address,
    engine: Engine,
    has_creator: bool,
    context: Callable[[], AbstractContextManager[Any]],
) -> Address:
    """Have each connection use the parameters that a host's engine would use at that moment.

    A `do_connect` listener or a `creator` may do anything. So an engine that has one is made to
    connect, inside `context()`, and the parameters are read from that connection.
    """

    def fetch() -> Address:
        if not (has_creator or engine.dialect.dispatch.do_connect):
            return {}
        with context():
            probe = engine.pool.recreate().connect()
        probe.detach()
        try:
            info = getattr(probe.dbapi_connection, "info", None)
            if info is None:
                return {}  # Its driver is not libpq.
            found = getattr(info, "dsn_parameters", None) or info.get_parameters()
            known = {name: value for name, value in found.items() if _is_usable(name, value)}
            return known | {"password": info.password or None}
        finally:
            probe.close()

    return {**address, _FETCH: fetch}


def _is_usable(name: str, value: str) -> bool:
    try:
        psycopg2.extensions.make_dsn(**{name: value})
    except psycopg2.Error:  # The host's libpq may be newer than ours.
        return False
    return name not in _OURS
