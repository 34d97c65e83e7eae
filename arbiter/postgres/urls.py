"""Reading a database's URL, as SQLAlchemy or as libpq spells it.

The two disagree on some URLs, such as on whether `+` in the query is a space. SQLAlchemy's reading
comes first, since a host app gives it the same URL. libpq's is used where that one cannot be right.
"""

import re
from collections.abc import Mapping
from typing import Any

import psycopg2
import sqlalchemy
from psycopg2.extensions import make_dsn, parse_dsn
from sqlalchemy.dialects.postgresql.psycopg2 import PGDialect_psycopg2

from arbiter.errors import SetupError

#: Where a database is and how to log in, as the keyword arguments of `psycopg2.connect`.
Address = Mapping[str, Any]

# A bare @ in a password ends it early. The rest would pass for the host, and errors quote that.
_AT_IN_PASSWORD = re.compile(r"[^/:]*:[^@]*@(?:[^=]+@[^=]*/|[^/?]+@)")
_IPV6_LIST = re.compile(r"(?:[^/]*@)?+[^/?@]*(?:\](?::\d*)?,|,\[)")
# In `host:5432/db?user=me@example.com`, SQLAlchemy takes all before the @ for credentials.
_PORT_AS_PASSWORD = re.compile(r"\d+(?:,[^/]*)?/.*\?.*=")


def parse_url(url: str, setting: str = "DATABASE_URL") -> Address:
    """Parse a Postgres URL into connection arguments, or raise SetupError naming `setting`."""
    rest = url.partition("://")[2]
    address = _as_sqlalchemy_reads(rest)
    if address is None or _IPV6_LIST.match(rest) or _is_misread(address):
        libpqs = _as_libpq_reads(rest)
        address = address if libpqs is None else libpqs
    if address is None or _AT_IN_PASSWORD.match(rest):
        # Neither parser's own message is shown: both quote the URL.
        raise SetupError(
            f"{setting} cannot be read as a URL: check its host and port, "
            "and write an @ in its password as %40"
        )
    address.pop("target_session_attrs", None)  # Only Arbiter decides if a standby is acceptable.
    return address


def _as_sqlalchemy_reads(rest: str) -> dict[str, Any] | None:
    dialect: Any = PGDialect_psycopg2
    try:
        url = sqlalchemy.make_url(f"postgresql+psycopg2://{rest}")
        return dict(dialect().create_connect_args(url)[1])
    except (sqlalchemy.exc.ArgumentError, ValueError):
        return None


def _as_libpq_reads(rest: str) -> dict[str, Any] | None:
    try:
        address: dict[str, Any] = parse_dsn(f"postgresql://{rest}")
    except (psycopg2.Error, ValueError):
        return None
    # libpq takes any text for a port, even the password of a URL that lacks its host.
    return address if re.fullmatch(r"[\d,]*", address.get("port", "")) else None


def _is_misread(address: Address) -> bool:
    try:
        make_dsn(**address)
    except (psycopg2.Error, TypeError):  # Such as `ssl=true`, which libpq knows only in a URL.
        return True
    repeated = any(isinstance(value, tuple) for value in address.values())
    host = str(address.get("host", ""))
    still_encoded = "%" in host and not host.startswith("/")
    return repeated or still_encoded or bool(_PORT_AS_PASSWORD.match(address.get("password", "")))
