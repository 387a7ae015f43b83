"""The HTTP server by itself, with callers that are slow or that send what it does not want."""

import socket
import threading

import pytest

from oceanfs.webdav import http_server
from testkit.devices import PATIENCE_S


@pytest.fixture
def caller(monkeypatch):
    def refuse(environ, start_response):
        start_response("401 Unauthorized", [("Content-Length", "0")])
        return []

    monkeypatch.setattr(http_server, "HEAD_S", 0.2)
    monkeypatch.setattr(http_server, "SILENCE_S", 10 * PATIENCE_S)
    server = http_server.HttpServer(listener := socket.create_server(("127.0.0.1", 0)), refuse, None)
    server.prepare()
    (serving := threading.Thread(target=server.serve)).start()
    with socket.create_connection(listener.getsockname(), PATIENCE_S) as connection:
        yield connection
    server.stop()
    serving.join()


@pytest.mark.parametrize("start", [b"GET / HT", b"PUT / HTTP/1.1\r\nContent-Length: 1000000000000\r\n\r\nsome"])
def test_a_caller_that_holds_a_thread_with_no_right_to_it_is_cut_off(caller, start):
    caller.sendall(start)
    assert caller.recv(100) == b""
