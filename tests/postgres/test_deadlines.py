"""How long connecting may take under gevent, where libpq keeps no time and must not block."""

import pytest

from tests.support.odd_servers import dropping_port, relayed, silent_port
from tests.support.patched import under_gevent
from tests.support.preload import SlowLookup

pytestmark = pytest.mark.slow


def url(*ports):
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://postgres@{hosts}/postgres?connect_timeout=1"


def test_a_silent_first_host_costs_its_own_deadline_and_only_once(cluster):
    with silent_port() as silent:
        seen = under_gevent(f"""
            seen["alone"] = timed(connect, parse_url({url(silent)!r}), 30)
            address = parse_url({url(silent, cluster.port)!r})
            seen["first"], seen["next"] = timed(connect, address, 30), timed(connect, address, 30)
        """)
    assert str(silent) in seen["alone"][0] and 0.9 < seen["alone"][1] < 4
    assert seen["first"][0] == seen["next"][0] == cluster.port
    assert seen["next"][1] < 0.9 < seen["first"][1] < 4


def test_a_slow_handshake_has_connect_timeout_or_five_seconds_whatever_a_statement_has(database):
    with relayed(database, 5.3) as slower, relayed(database, 1.5) as slow:
        urls = [f"{slower}?connect_timeout=30", slow, slower, f"{slower}?connect_timeout=0"]
        seen = under_gevent(f"""
            tries = [gevent.spawn(timed, connect, parse_url(url), 1) for url in {urls!r}]
            seen["connected"] = [type(each.get()[0]) is int for each in tries]
        """)
    assert seen["connected"] == [True, True, False, False]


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


def test_a_slow_lookup_holds_up_only_those_with_no_earlier_address(cluster):
    address = url(cluster.port).replace("127.0.0.1", "db.test")
    script = f"""
        address = parse_url({address!r})
        for turn in ("first", "later"):
            tries = [gevent.spawn(timed, connect, address, 1) for _ in range(3)]
            began = time.monotonic()
            gevent.sleep(0.1)
            seen[f"{{turn}} sleep"] = time.monotonic() - began
            seen[f"{{turn}} lookups"] = len(gevent.get_hub().threadpool)
            seen[f"{{turn}} ports"], seen[turn] = zip(*[each.get() for each in tries])
    """
    seen = under_gevent(script, **SlowLookup(2).environment)
    assert seen["first ports"] == seen["later ports"] == [cluster.port] * 3
    assert seen["first lookups"] == seen["later lookups"] == 1
    assert max(seen["first sleep"], seen["later sleep"], *seen["later"]) < 1.8 < min(seen["first"])
