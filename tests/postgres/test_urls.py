import contextlib
from urllib.parse import quote

import pytest

from arbiter.errors import SetupError
from arbiter.postgres.connections import connect, parse_url
from arbiter.settings import Settings
from tests.support.waiting import free_port


def read(url):
    address = parse_url(Settings.load({"DATABASE_URL": url}).database_url)
    return " ".join(f"{name}={value}" for name, value in sorted(address.items()))


@pytest.mark.parametrize(
    ("rest", "meaning"),
    [
        ("/db?host=h1:5432&host=h2:5433", "dbname=db host=h1,h2 port=5432,5433"),
        ("h1,h2:5433/db", "dbname=db host=h1,h2 port=5433"),
        ("h/db?options=-c+a%3Db", "dbname=db host=h options=-c a=b"),
        ("u:p%zz@h", "host=h password=p%zz user=u"),
        ("u:1/a?s=#],@h", "host=h password=1/a?s=#], user=u"),
        ("u:a],b@h?options=a+b", "host=h options=a b password=a],b user=u"),
        ("me@corp:p%40ss@h/a@b", "dbname=a@b host=h password=p@ss user=me@corp"),
        ("u:p@h?application_name=a@b/c", "application_name=a@b/c host=h password=p user=u"),
        ("[::1]:5433/db", "dbname=db host=::1 port=5433"),
    ],
)
def test_a_url_that_sqlalchemy_reads_keeps_that_meaning(rest, meaning):
    assert read(f"postgresql://{rest}") == meaning


@pytest.mark.parametrize(
    ("rest", "meaning"),
    [
        ("u@h1:5432,h2:5433/db", "dbname=db host=h1,h2 port=5432,5433 user=u"),
        ("h1:5433,h2", "host=h1,h2 port=5433,"),
        ("/db?host=h1,h2&port=5433", "dbname=db host=h1,h2 port=5433"),
        ("u:p@[::1]:1,[::2]:2/db", "dbname=db host=::1,::2 password=p port=1,2 user=u"),
        ("[::1],h/db", "dbname=db host=::1,h port=,"),
        ("[fe80::1%25eth0]/db", "dbname=db host=fe80::1%eth0"),
        ("%2Frun%2Fpg:5433/db", "dbname=db host=/run/pg port=5433"),
        ("h?ssl=true", "host=h sslmode=require"),
        ("h?sslmode=disable&sslmode=require", "host=h sslmode=require"),
        ("h:5432/db?user=me@corp", "dbname=db host=h port=5432 user=me@corp"),
        ("", ""),
    ],
)
def test_any_other_url_means_what_it_does_to_libpq(rest, meaning):
    assert read(f"postgresql://{rest}") == meaning


@pytest.mark.parametrize("scheme", ["postgres", "postgresql+psycopg", "postgresql+asyncpg"])
def test_the_driver_in_the_scheme_is_ignored(scheme):
    assert read(f"{scheme}://h1:1,h2:2") == "host=h1,h2 port=1,2"


@pytest.mark.parametrize(
    "rest",
    [
        "me:hunter2/db",
        "me:hunter2@h:port/db",
        "me:hunter2%zz@h1:1,h2:2/db",
        "me:hunter2@[::1:x,h/db",
        "me:x@hunter2@h",
        "me:x@hunter2/y@h/db",
        "me:x@hunter2?y@h/db",
    ],
)
def test_a_url_that_cannot_be_read_is_refused_without_its_password(rest):
    with pytest.raises(SetupError, match="DATABASE_URL cannot be read") as refusal:
        read(f"postgresql://{rest}")
    assert "hunter2" not in str(refusal.value)


def test_libpqs_spellings_connect(cluster):
    [(sockets,)] = cluster.sql("SHOW unix_socket_directories")
    for hosts in (
        f"[::1]:{free_port()},127.0.0.1:{cluster.port}",
        f"{quote(sockets, safe='')}:{cluster.port}",
    ):
        address = parse_url(f"postgresql://postgres@{hosts}/postgres")
        with contextlib.closing(connect(address, 5)) as connection:
            assert connection.info.port == cluster.port
