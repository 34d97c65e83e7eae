import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from arbiter.live import ticker
from arbiter.live.frames import Ending
from arbiter.live.reader import Reader
from tests.support.waiting import until


def test_a_stuck_reader_whose_close_would_mean_a_whole_answer_is_reset(monkeypatch):
    monkeypatch.setattr(ticker, "CLOSE_GRACE_SECONDS", 0.1)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname(), 10) as peer,
        ThreadPoolExecutor(1) as pool,
    ):
        with listener.accept()[0] as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            sock.settimeout(20)
            timer, reader = ticker.Ticker(), Reader(30, sock=sock)
            timer.add(reader)
            writing = pool.submit(sock.sendall, bytes(2**25))
            reader.end(Ending.INTERRUPTED)
            until(lambda: timer.tick() or writing.done(), 10)
            assert isinstance(writing.exception(), TimeoutError)
        peer.sendall(b"?")
        with pytest.raises(ConnectionResetError):
            while peer.recv(2**20):
                pass
