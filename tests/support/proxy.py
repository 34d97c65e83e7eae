"""A loopback relay in front of Postgres, to cut, silence and confuse its connections."""

import contextlib
import re
import socket
import threading

from tests.support.waiting import free_port


class Link:
    def __init__(self, client, upstream):
        self.sockets = (client, upstream)
        self.silent = self.doomed = self.appending = False

    def cut(self):
        for sock in self.sockets:
            with contextlib.suppress(OSError):
                sock.shutdown(socket.SHUT_RDWR)


class DatabaseProxy:
    def __init__(self, url):
        self.target = int(re.search(r":(\d+)/", url)[1])
        self.port = free_port()
        self.url = url.replace(f":{self.target}/", f":{self.port}/")
        self.links = set()
        #: This many commits of events will succeed, and have their answers lost.
        self.answers_to_lose = 0
        #: New connections get no answer either.
        self.black_hole = False
        self._server = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self._accept, daemon=True).start()

    def silence(self):
        """Stop forwarding, without closing."""
        for link in list(self.links):
            link.silent = True

    def cut(self, only_silent=False):
        for link in list(self.links):
            if link.silent or not only_silent:
                link.cut()

    def move_to(self, port):
        """As when a name passes to another machine. With None, every connection is turned away."""
        self.target = port
        self.cut()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._server.accept()
                threading.Thread(target=self._serve, args=[client], daemon=True).start()

    def _serve(self, client):
        if (target := self.target) is None:
            client.close()
            return
        with client, contextlib.suppress(OSError):
            upstream = socket.create_connection(("127.0.0.1", target))
            with upstream:
                link = Link(client, upstream)
                for sock in link.sockets:
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self.links.add(link)  # First, so that a fault which begins now cannot miss it.
                link.silent |= self.black_hole
                if self.target != target:
                    link.cut()
                back = threading.Thread(target=self._relay, args=[link, False], daemon=True)
                back.start()
                self._relay(link, True)
                back.join()
                self.links.discard(link)

    def _relay(self, link, upward):
        source, sink = link.sockets if upward else reversed(link.sockets)
        with contextlib.suppress(OSError):
            while data := source.recv(2**18):
                if link.silent:
                    continue
                if upward:
                    self._watch(link, data)
                elif link.doomed:
                    if data.endswith(b"Z\0\0\0\5I"):  # Postgres is idle again, so it has committed.
                        break
                    continue
                sink.sendall(data)
        if not link.silent:  # On a half-open link, neither side learns that the other has left.
            link.cut()

    def _watch(self, link, data):
        link.appending |= b"EXECUTE insert_events" in data or b"EXECUTE append_rows" in data
        if data.endswith(b"COMMIT\0") or data[5:].startswith(b"EXECUTE append_rows"):
            if link.appending and self.answers_to_lose > 0:
                self.answers_to_lose -= 1
                link.doomed = True
            link.appending = False
