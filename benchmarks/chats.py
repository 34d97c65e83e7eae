"""What a long chat costs in WAL and in memory, and a user's list among many chats."""

import base64
import contextlib
import os
import secrets
import time
from itertools import product

import httpx

from benchmarks.arrivals import turn
from benchmarks.databases import wal_bytes
from benchmarks.servers import Running
from tests.support.postgres import Cluster, sql

TURNS, MEASURED = 1000, 9
HELD, HELD_TURNS = 20, 50
FEW, MANY = 2000, 200_000
MEMORY = "A running chat"

_OTHERS_CHATS = """
WITH made AS (
    INSERT INTO arbiter.conversations (key, owner, tenant, user_name, chat_id, updated_at)
    SELECT md5(n::text), md5((n / 100)::text), 'default', '"other"', '"c"', arbiter.now_ms() + n
    FROM generate_series(%s, %s) n RETURNING id)
INSERT INTO arbiter.messages
SELECT id, n, n - 1, '"m"', 'user', NULL, NULL, '', '{}', 'where is my parcel'
FROM made, generate_series(1, 2) n;
ANALYZE
"""


@contextlib.contextmanager
def _serving(folder, database):
    with Running(folder) as server:
        server.gunicorn("benchmarks.chats_app:app", [], DATABASE_URL=database)
        with httpx.Client(base_url=server.url, headers={"X-User": "me"}, timeout=60) as http:
            yield http, server.worker


def _say(http, chat, text, *files):
    http.post("/api/chat", json=turn(text, chat, files)).raise_for_status()


def _wal(bench, http, database, work, *files):
    """The median of the turns around each, since a background job may write during any one."""
    for number in range(1, TURNS + MEASURED):
        before = wal_bytes(database)
        _say(http, work, "Where is my parcel?", *files * (number == 1))
        for near in (10, TURNS):
            if abs(number - near) <= MEASURED // 2:
                written = wal_bytes(database) - before
                bench.report.note(work, "bytes", f"turn {near:,}", written)
    bench.report.ratio(work, f"turn {TURNS:,}", "turn 10", "≤", 1.5)


def _memory(bench, http, worker):
    for chat in range(HELD):
        for _ in range(HELD_TURNS):
            _say(http, f"long {chat}", secrets.token_hex(10_000))
    history, before = len(http.get("/api/chat/long 0").content), worker.memory_info().rss
    with contextlib.ExitStack() as stack:
        for chat in range(HELD):
            answer = http.stream("POST", "/api/chat", json=turn("wait", f"long {chat}"))
            stack.enter_context(answer)
        time.sleep(2)
        held = (worker.memory_info().rss - before) / HELD
    bench.report.note(MEMORY, "KiB", "in memory", held / 1024)
    bench.report.note(MEMORY, "KiB", "its history", history / 1024)
    bench.report.ratio(MEMORY, "in memory", "its history", "≤", 2)


def _lists(bench, cluster):
    works, clients = {"A user's list": {}, "A user's search": {"q": "parcel 7"}}, {}
    with contextlib.ExitStack() as stack:
        for count in (FEW, MANY):
            http, _ = stack.enter_context(
                _serving(bench.folder, database := cluster.new_database())
            )
            for chat in range(100):
                _say(http, f"{chat}", f"Where is parcel {chat}?")
            sql(database, _OTHERS_CHATS, [101, count])
            clients[f"{count:,} chats"] = http
        for _, (work, query), (size, http) in product(range(200), works.items(), clients.items()):
            seconds = http.get("/api/chat", params=query).raise_for_status().elapsed.total_seconds()
            bench.report.note(work, "ms", size, 1000 * seconds)
    for work in works:
        bench.report.ratio(work, f"{MANY:,} chats", f"{FEW:,} chats", "≤", 2)


def chats(bench):
    url = "data:image/png;base64," + base64.b64encode(os.urandom(2**20)).decode()
    picture = {"type": "file", "mediaType": "image/png", "url": url}
    with contextlib.closing(Cluster()) as cluster:
        with _serving(bench.folder, database := cluster.new_database()) as (http, worker):
            _memory(bench, http, worker)
        with _serving(bench.folder, database := cluster.new_database()) as (http, _):
            _wal(bench, http, database, "WAL for a turn")
            _wal(bench, http, database, "WAL for a turn, after a picture", picture)
        _lists(bench, cluster)
