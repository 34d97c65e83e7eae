"""A client that shows an event stream as it is on the wire."""

import contextlib
import json
import socket
from dataclasses import dataclass, field

import httpx
from prometheus_client.parser import text_string_to_metric_families


@dataclass
class Frame:
    raw: str
    fields: dict = field(default_factory=dict)

    def __post_init__(self):
        for line in self.raw.split("\n"):
            name, _, value = line.partition(":")
            value = value.removeprefix(" ")
            again = name == "data" and name in self.fields
            self.fields[name] = f"{self.fields[name]}\n{value}" if again else value

    id = property(lambda self: self.fields.get("id"))
    event = property(lambda self: self.fields.get("event"))
    data = property(lambda self: self.fields.get("data"))
    retry = property(lambda self: self.fields.get("retry"))
    comment = property(lambda self: self.fields.get(""))
    json = property(lambda self: json.loads(self.data))


def parse(chunks, may_be_cut=False):
    pending = bytearray()
    for chunk in chunks:
        searched = max(0, len(pending) - 1)
        pending += chunk
        if (end := pending.rfind(b"\n\n", searched)) >= 0:
            yield from map(Frame, pending[:end].decode().split("\n\n"))
            del pending[: end + 2]
    assert may_be_cut or not pending, f"the stream ended inside a frame: {pending[:200]}"


class Stream:
    def __init__(self, response):
        self.response, self.status, self.headers = response, response.status_code, response.headers
        #: Every block, comments and bare ids too.
        self.frames = parse(response.iter_bytes())

    def __iter__(self):
        """The frames that an EventSource would dispatch."""
        assert self.status == 200, (self.status, self.response.read())
        return (frame for frame in self.frames if frame.data is not None)

    def take(self, count):
        return [frame for _, frame in zip(range(count), self, strict=False)]

    def one(self):
        return next(iter(self))

    def json(self):
        return json.loads(self.response.read())

    def close(self):
        self.response.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Api(httpx.Client):
    def __init__(self, url, key=None, tenant=None):
        self.key, self.tenant = key, tenant
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        # Idle connections are dropped before gunicorn drops them, so no request meets the close.
        limits = httpx.Limits(max_connections=None, keepalive_expiry=0.5)
        super().__init__(base_url=url, headers=headers, timeout=30, limits=limits, verify=False)

    def send_json(self, path, body=None, status=201, method="POST", **options):
        """Send JSON that may hold lone surrogates, and return the answer's JSON."""
        headers = {"Content-Type": "application/json"} | options.pop("headers", {})
        content = None if body is None else json.dumps(body)
        response = self.request(method, path, content=content, headers=headers, **options)
        assert response.status_code == status, response.text
        return response.json() if response.content else None

    def follow(self, path, last_id=None, method="GET", body=None, headers=None, **params):
        headers = dict(headers or {}) | ({} if last_id is None else {"Last-Event-ID": str(last_id)})
        url = httpx.URL(path).copy_merge_params(params) if params else path
        request = self.build_request(method, url, headers=headers, json=body)
        return Stream(self.send(request, stream=True))

    def orchestrate(self, message, agent=None, **options):
        body = {"message": message} | ({"agent": agent} if agent else {})
        return self.follow("/v1/orchestrate", method="POST", body=body, **options)

    def metrics(self):
        families = text_string_to_metric_families(self.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples)
        return {":".join([s.name, *s.labels.values()]): s.value for s in samples}

    def socket(self, path, method="GET", receive_buffer=None):
        """Send a request on a bare socket, and read nothing."""
        sock = socket.socket()
        sock.settimeout(30)
        if receive_buffer:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        sock.connect((self.base_url.host, self.base_url.port))
        auth = f"Authorization: Bearer {self.key}\r\n" if self.key else ""
        sock.sendall(f"{method} {path} HTTP/1.1\r\nHost: test\r\n{auth}\r\n".encode())
        return sock

    @contextlib.contextmanager
    def idle_readers(self, path, count):
        with contextlib.ExitStack() as stack:
            sockets = []
            while len(sockets) < count:
                wave = min(200, count - len(sockets))
                sockets += [stack.enter_context(self.socket(path)) for _ in range(wave)]
                for sock in sockets[-wave:]:
                    assert sock.recv(65536).startswith(b"HTTP/1.1 200")
            yield sockets


def text_of(frames):
    return "".join(frame.json["delta"] for frame in frames if frame.event == "text")
