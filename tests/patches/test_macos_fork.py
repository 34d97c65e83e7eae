"""No Mac is at hand, so these check that the calls which crash there are not made."""

import os
import urllib.request
from types import SimpleNamespace

import pytest

from arbiter.patches import macos_fork
from arbiter.postgres.connections import connect, parse_url


@pytest.fixture
def mac(monkeypatch):
    monkeypatch.setattr(macos_fork, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(os, "environ", {})


@pytest.mark.parametrize(("query", "mode"), [("", "disable"), ("?gssencmode=prefer", "prefer")])
def test_a_connection_looks_for_kerberos_only_if_asked(database, mac, query, mode):
    connection = connect(parse_url(database + query), None)
    assert connection.info.dsn_parameters["gssencmode"] == mode
    connection.close()


def test_a_workers_environment_answers_for_proxies_and_keeps_the_users_own(mac):
    macos_fork.avoid_system_frameworks()
    # urllib asks the system only if this is empty.
    assert urllib.request.getproxies_environment() and os.environ["PGGSSENCMODE"] == "disable"
    os.environ.clear()
    os.environ.update(own := {"HTTPS_PROXY": "http://proxy", "PGGSSENCMODE": "require"})
    macos_fork.avoid_system_frameworks()
    assert os.environ == own
