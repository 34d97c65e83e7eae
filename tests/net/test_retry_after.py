import time

import httpx
import pytest

from arbiter.net.retry_after import seconds_to_wait


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "7"}, 7),
        ({"retry-after": "1.5"}, 1.5),
        ({"Retry-After": "1", "retry-after-ms": "250"}, 0.25),
        ({"Retry-After": "1", "retry-after-ms": "soon"}, 1),
        ({"Retry-After": "Sun, 06 Nov 1994 08:49:37 GMT"}, 0),
        *(({"Retry-After": unreadable}, 0) for unreadable in ("", "-3", "nan", "inf", "soon")),
        ({}, 0),
    ],
)
def test_the_wait_is_read(headers, seconds):
    assert seconds_to_wait(httpx.Headers(headers)) == seconds


@pytest.mark.parametrize(
    "form", ["%a, %d %b %Y %H:%M:%S GMT", "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %d %H:%M:%S %Y"]
)
def test_each_form_of_date_is_utc_whatever_the_local_zone(monkeypatch, form):
    date = time.strftime(form, time.gmtime(time.time() + 100))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        seconds = seconds_to_wait(httpx.Headers({"Retry-After": date}))
    time.tzset()
    assert 80 < seconds <= 100
