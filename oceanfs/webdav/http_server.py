"""Fits cheroot to a socket that is lent to it, and to callers who may send anything or nothing."""

import io
import logging
import os
import select
import socket
import ssl
import threading
import time
from contextlib import suppress
from typing import Any
from wsgiref.types import WSGIApplication

from cheroot import wsgi
from cheroot.server import HTTPConnection

from oceanfs.webdav.request_body import RequestBody

log = logging.getLogger(__name__)

THREADS = 64
MAX_IDLE_CONNECTIONS = 512
MAX_HEADER_BYTES = 64 << 10
SILENCE_S = 60
LINGER_MS = 20
HEAD_S = 20
"""A caller has this long for its handshake and a request's head, and again to finish a body that is not wanted."""


class TlsAdapter:
    """Wraps each connection, and takes up a renewed certificate.

    The handshake is left to the connection's first read. cheroot's own adapter makes it in the one thread that accepts,
    where a silent caller holds up all the others.
    """

    def __init__(self, certificate: str, key: str) -> None:
        self._files = certificate, key
        self._loaded = self._stamps()
        self._context = self._load()

    def wrap(self, connection: socket.socket) -> tuple[ssl.SSLSocket, dict[str, str]]:
        with suppress(OSError):  # as while only one of the two files has been replaced
            if (stamps := self._stamps()) != self._loaded:
                self._context, self._loaded = self._load(), stamps
        wrapped = self._context.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        return wrapped, {"wsgi.url_scheme": "https"}

    def makefile(self, *_: object) -> None:
        """`_HttpConnection` makes its own."""

    def _stamps(self) -> list[tuple[int, int]]:
        return [(each.st_ino, each.st_ctime_ns) for each in map(os.stat, self._files)]

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(*self._files, password="")
        return context


class _SocketReader(io.BufferedReader):
    """Stands in for cheroot's reader, which is written in Python."""

    bytes_read = 0

    def __init__(self, connection: socket.socket) -> None:
        super().__init__(socket.SocketIO(connection, "rb"))
        self._connection, self._poll = connection, select.poll()
        self._poll.register(connection, select.POLLIN)

    def has_data(self, patience_ms: int = 0) -> bool:
        """Whether there is anything to read, in the socket or in a buffer on the way from it."""
        if self._poll.poll(patience_ms):
            return True
        timeout_s = self._connection.gettimeout()
        self._connection.setblocking(False)
        try:
            return bool(self.peek(1))
        except OSError:  # as TLS raises when it has nothing
            return False
        finally:
            self._connection.settimeout(timeout_s)


class _SocketWriter:
    """Sends without the copy that cheroot's writer makes of all that is left, after each partial send."""

    bytes_written = 0

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def write(self, data: bytes) -> None:
        left = memoryview(data)
        while left:  # Unlike `sendall`, this gives a slow reader the whole timeout for each step.
            left = left[self._connection.send(left) :]


class _HttpConnection(HTTPConnection):
    def __init__(self, server: Any, sock: socket.socket, makefile: object = None) -> None:
        def opened(sock: socket.socket, mode: str, size_bytes: int = io.DEFAULT_BUFFER_SIZE) -> object:
            return _SocketReader(sock) if "r" in mode else _SocketWriter(sock)

        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        super().__init__(server, sock, opened)

    def communicate(self) -> bool:
        """Stays with a busy client while nobody waits for a thread. Handing it on costs as much as a small request."""
        while self._answer_one():
            if self.server.requests.qsize or not self.rfile.has_data(LINGER_MS):
                return True
        return False

    def _answer_one(self) -> Any:
        self.server.deadlines_s[self] = time.monotonic() + HEAD_S
        try:
            return super().communicate()  # type: ignore[no-untyped-call]
        finally:
            self.server.deadlines_s.pop(self, None)

    def _conditional_error(self, request: Any, response: str) -> None:
        with suppress(OSError):  # as after a handshake that failed
            super()._conditional_error(request, response)  # type: ignore[misc]


class _Gateway(wsgi.Gateway_10):
    def get_environ(self) -> dict[str, Any]:  # type: ignore[override]
        request = self.req
        request.server.deadlines_s.pop(request.conn, None)
        size_bytes = None if request.chunked_read else int(request.inheaders.get(b"Content-Length", 0))
        self._body = request.rfile = RequestBody(request.conn.rfile, size_bytes)
        environ: dict[str, Any] = super().get_environ()  # type: ignore[no-untyped-call]
        return environ

    def start_response(self, status: str, headers: Any, exc_info: Any = None) -> Any:
        self.req.server.deadlines_s[self.req.conn] = time.monotonic() + HEAD_S
        self._body.discard()
        self.req.server.deadlines_s.pop(self.req.conn, None)
        self.req.close_connection |= not self._body.is_read
        return super().start_response(status, headers, exc_info)


class HttpServer(wsgi.Server):
    """Serves one application on a socket that is already listening."""

    ConnectionClass = _HttpConnection
    max_request_header_size = MAX_HEADER_BYTES
    keep_alive_conn_limit = MAX_IDLE_CONNECTIONS

    def __init__(self, listener: socket.socket, application: WSGIApplication, tls: TlsAdapter | None) -> None:
        super().__init__(
            listener.getsockname()[:2],
            application,
            numthreads=THREADS,
            server_name="OceanFS",
            request_queue_size=socket.SOMAXCONN,
            timeout=SILENCE_S,
            accepted_queue_size=MAX_IDLE_CONNECTIONS // 2,
        )
        os.environ.pop("LISTEN_PID", None)  # or cheroot would take descriptor 3 for its socket
        self._listener, self.gateway, self.ssl_adapter = listener, _Gateway, tls
        self.deadlines_s: dict[HTTPConnection, float] = {}
        """For the connections that hold a thread before they have shown any right to it."""
        threading.Thread(target=self._cut_off_the_slow, daemon=True).start()

    def _cut_off_the_slow(self) -> None:
        while True:
            time.sleep(HEAD_S / 10)
            for connection, deadline_s in self.deadlines_s.copy().items():
                if deadline_s < time.monotonic():
                    with suppress(OSError):  # This goes past TLS, whose state belongs to the connection's thread.
                        socket.socket.shutdown(connection.socket, socket.SHUT_RDWR)

    def bind(self, *_: object, **__: object) -> socket.socket:
        self.socket = self._listener
        return self._listener

    def process_conn(self, conn: Any) -> None:
        """A new connection gets a thread only once it has sent something. Browsers open some in advance."""
        if conn.last_used is not None:
            super().process_conn(conn)
        elif self.can_add_keepalive_connection:
            self.put_conn(conn)
        else:
            conn.close()

    def error_log(self, msg: str = "", level: int = logging.INFO, traceback: bool = False) -> None:
        """Below an error, it is a caller's failure, with which anyone could fill the log."""
        if level >= logging.ERROR:
            log.error("%s", msg, exc_info=traceback)
