import http.client
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import __file__ as support

ANSWERS = {f"/sized/{size}": b"x" * size for size in (1, 0, 9_999, 10_000, 2**21)} | {
    "/file": Path(support).with_name("answers_app.py").read_bytes(),
    "/parts": b"firstHTTP/1.1 200 OK\r\nContent-Length: 5\r\n",
}


@pytest.mark.slow
def test_a_head_that_waits_for_its_body_changes_no_answer(serve):
    server = serve(app="tests.support.answers_app:app")
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=10)) as link:
        for path in [*ANSWERS, *ANSWERS]:
            link.request("POST", path, b"{}", {"Expect": "100-continue"})
            assert link.getresponse().read() == ANSWERS[path], path
