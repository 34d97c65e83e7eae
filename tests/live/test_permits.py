import time
from concurrent.futures import ThreadPoolExecutor

from tests.support.dialects import NamedStream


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
