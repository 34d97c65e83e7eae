import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.dialects import NamedStream
from tests.support.postgres import sql


def test_a_logout_ends_that_users_feeds_on_every_worker_and_no_others(server):
    api = server.api("default")
    with ThreadPoolExecutor(12) as pool:
        feeds = list(pool.map(api.follow, ["/probe/feed/user1"] * 10 + ["/probe/feed/user2"]))
        racing = pool.submit(api.follow, "/probe/feed/user1?checking=1")
        time.sleep(0.3)
        api.post("/probe/logout/user1")
        began = time.monotonic()
        feeds.append(api.follow("/probe/feed/user1"))  # After a new login.
        assert [list(feed) for feed in [*feeds[:10], racing.result()]] == [[]] * 11
    assert time.monotonic() - began < 5
    NamedStream(api, "feed").write("still here")
    for feed in feeds[10:]:
        with feed:
            assert feed.one().json == {"text": "still here"}


def test_a_reader_that_is_disconnected_for_good_cannot_come_back(server):
    api = server.api("default")
    with api.follow("/probe/feed/login1") as feed:
        api.post("/probe/logout/login1?for_good")
        assert list(feed) == []
    sql(server.database, "DELETE FROM arbiter.disconnects")  # As the janitor does after a day.
    for name, status in [("login1", 401)] * 6 + [("login2", 200)]:
        with api.follow(f"/probe/feed/{name}") as feed:
            assert feed.status == status
