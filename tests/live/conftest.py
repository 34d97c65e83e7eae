from collections import Counter

import pytest

from arbiter.concurrency.tasks import spawn
from arbiter.live.hub import Hub


@pytest.fixture
def hub(log):
    hub = Hub(log.db, Counter())
    log.on_commit = hub.offer
    spawn(hub.run)
    yield hub
    hub.stop()
