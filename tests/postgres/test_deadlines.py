"""How long connecting may take under gevent, where libpq keeps no time and must not block."""

import pytest

from tests.support.odd_servers import dropping_port, silent_port
from tests.support.patched import under_gevent

pytestmark = pytest.mark.slow


def url(*ports):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://postgres@{hosts}/postgres?connect_timeout=1"


def test_the_host_apps_own_connect_timeout_still_fires_and_only_while_connecting(cluster):
    with silent_port() as silent, dropping_port() as off:
        urls = [url(silent), url(off), url(off, cluster.port)]
        seen = under_gevent(f"""
            connect(parse_url({cluster.url()!r}), 1)
            assert psycopg2.extensions.get_wait_callback()
            tries = [gevent.spawn(timed, psycopg2.connect, url) for url in {urls!r}]
            psycopg2.connect({url(cluster.port)!r}).cursor().execute("SELECT pg_sleep(1.2)")
            seen["outcomes"], seen["times"] = zip(*[each.get(timeout=10) for each in tries])
        """)
    assert seen["outcomes"] == [
        f'connection to server at "127.0.0.1", port {silent} failed: timeout expired\n',
        f'connection to server at "127.0.0.1", port {off} failed: timeout expired\n',
        cluster.port,
    ]
    assert all(0.9 < seconds < 4 for seconds in seen["times"])
