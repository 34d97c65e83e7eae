import pytest

from arbiter.client import Refused
from arbiter.client.batching import Batcher
from arbiter.client.transport import Transport
from tests.support.dialects import NamedStream
from tests.support.fronts import scripted_proxy

EVENTS = [b'{"data":%d}' % n for n in range(100, 164)]
#: The proxy passes the request on, and loses the answer.
LOST = "lost"


def send_all(api, fates):
    """Through a proxy that deals with the first requests as `fates` says."""
    fates, events = list(fates), EVENTS

    def script(_request, forward):
        if (fate := fates.pop(0) if fates else None) == LOST:
            return forward() and 504
        return fate or forward()

    with scripted_proxy(api, script) as front:
        batcher = Batcher(Transport(front.url, api.key), NamedStream(api).write_path, b"[%s]")
        while events:
            batch, _ = batcher.send_first(events, lambda fault: None)
            events = events[batch.count :]
    assert not fates


@pytest.mark.parametrize(
    "fates",
    [
        [413, 413, LOST],
        [LOST, 413],
        [LOST, 413, None, 413],
        [504, 413, 413],
        [LOST, 413, 504, 413],
        [504, 413, LOST, 413, None, 502],
        [504, 413, LOST, 413, 504, 413],
    ],
    ids=str,
)
def test_halving_repeats_nothing_whichever_earlier_attempt_was_stored(api, fates):
    send_all(api, fates)
    stored = api.get(NamedStream(api).write_path).json()["events"]
    assert [event["data"] for event in stored] == list(range(100, 164))


def test_a_closed_stream_does_not_pass_for_an_attempt_that_was_stored(api):
    (stream := NamedStream(api)).write("a")
    stream.finish()
    with pytest.raises(Refused, match="is closed"):
        send_all(api, [504, 413])
