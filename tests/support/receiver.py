"""A loopback HTTP server whose answers a test scripts."""

import contextlib
import json
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Received:
    path: str
    headers: dict
    body: bytes
    at: float

    json = property(lambda self: json.loads(self.body))


class Receiver:
    """`answer(request, socket)` returns a status, a status and headers, or None to write itself."""

    def __init__(self, answer=lambda request, sock: 200, tls=None):
        self.requests, self.answer = [], answer
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                request = Received(self.path, self.headers, body, time.monotonic())
                receiver.requests.append(request)
                with contextlib.suppress(OSError):
                    if answer := receiver.answer(request, self.connection):
                        status, headers = answer if isinstance(answer, tuple) else (answer, {})
                        self.send_response(status)
                        for header in headers.items():
                            self.send_header(*header)
                        self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.socket.listen(256)  # The default of 5 makes a burst of callers wait.
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.port = self._server.server_port
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        threading.Thread(target=self._server.serve_forever, args=[0.02], daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
