"""Which server a connection leads to."""

import contextlib
import socket
import time

import psycopg2
import pytest

from arbiter.postgres.connections import connect, parse_url
from arbiter.postgres.hosts import hosts_of
from tests.support.fronts import pgbouncer
from tests.support.odd_servers import silent_port
from tests.support.postgres import Cluster, sql
from tests.support.waiting import free_port


def reached(url, **more):
    with contextlib.closing(connect({**parse_url(url), **more}, 5)) as connection:
        return connection.get_dsn_parameters()


def listed(rest):
    return [tuple(host) for host in hosts_of(parse_url(f"postgresql://{rest}"))]


def test_hosts_are_paired_with_their_addresses_and_ports():
    assert listed("?host=a,/run&port=1") == [("a", None, "1"), ("/run", None, "1")]
    assert listed("a:1,b?hostaddr=::1,") == [("a", "::1", "1"), ("b", "", "")]
    assert listed("?hostaddr=::1,::2") == [(None, "::1", None), (None, "::2", None)]
    assert len({listed("a,b?load_balance_hosts=random")[0] for _ in range(50)}) == 2
    with pytest.raises(psycopg2.OperationalError, match="could not match 3 port numbers"):
        reached("postgresql://?host=127.0.0.1,127.0.0.1&port=1,2,3")


def test_the_url_comes_before_its_service_and_that_before_the_environment(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setenv("PGHOST", "127.0.0.1,localhost")
    monkeypatch.setenv("PGPORT", f"{free_port()},{cluster.port}")
    assert reached("postgresql://postgres@/postgres")["host"] == "localhost"

    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "mine"))
    monkeypatch.setenv("PGSYSCONFDIR", str(tmp_path))
    (tmp_path / "mine").write_text("[app]\n# host=no\n host=a,b\nhost=no\n[other]\nhostaddr=::1")
    (tmp_path / "pg_service.conf").write_text(
        f"[app]\nhost=no\n[shared]\nhost=127.0.0.1\nport={cluster.port}\nuser=postgres"
    )
    assert listed(":7?service=app") == [("a", None, "7"), ("b", None, "7")]
    assert reached("postgresql://?service=shared")["user"] == "postgres"
    with pytest.raises(psycopg2.OperationalError, match='service "unknown" not found'):
        reached("postgresql://?service=unknown")


@pytest.mark.slow
def test_each_address_of_a_name_has_its_own_deadline_and_the_last_good_ones_are_kept(
    cluster, monkeypatch
):
    answers, real = ["127.0.0.2", "127.0.0.1"], socket.getaddrinfo

    def getaddrinfo(_name, *args, **options):
        if not answers:
            raise socket.gaierror(socket.EAI_AGAIN, "Temporary failure")
        return [found for each in answers for found in real(each, *args, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    monkeypatch.setenv("PGCONNECT_TIMEOUT", "2")
    url = f"postgresql://postgres@two.test:{cluster.port}/postgres"
    with silent_port("127.0.0.2", cluster.port):
        began = time.monotonic()
        first = reached(url)
        assert (first["host"], first["hostaddr"]) == ("two.test", "127.0.0.1")
        assert 1 < time.monotonic() - began < 4.5
        answers.clear()
        began = time.monotonic()
        assert reached(url) == first and time.monotonic() - began < 1
    with pytest.raises(psycopg2.OperationalError, match=r'"new\.test": Temporary failure'):
        reached(url.replace("two", "new"))
    assert reached(url.replace("two", "new.test:1,two")) == first
    answers.append("127.0.0.3")  # The name has moved.
    with pytest.raises(psycopg2.OperationalError, match=r"127\.0\.0\.3"):
        reached(url)


def test_a_read_only_database_is_refused(database):
    name = database.rpartition("/")[2]
    sql(database, f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    with pytest.raises(psycopg2.OperationalError, match="is read-only"):
        reached(database)


@pytest.mark.slow
def test_a_standby_is_passed_over_until_it_is_promoted_even_behind_pgbouncer(cluster, monkeypatch):
    monkeypatch.setenv("PGTARGETSESSIONATTRS", "read-write")
    with contextlib.closing(Cluster(copy_of=cluster)) as standby, pgbouncer(standby.url()) as url:
        both = f"postgresql://postgres@127.0.0.1:{standby.port},127.0.0.1:{cluster.port}/postgres"
        for wish in ("any", "standby", "read-write"):
            assert reached(f"{both}?target_session_attrs={wish}")["port"] == str(cluster.port)
        assert reached(both, target_session_attrs="any")["port"] == str(standby.port)

        url += "?target_session_attrs=read-write"
        with pytest.raises(psycopg2.OperationalError, match="is a standby"):
            reached(url)
        standby.control("promote")
        with contextlib.closing(connect(parse_url(url), 5)) as connection:
            connection.cursor().execute("CREATE TABLE written ()")
