"""The page's HTTP server, for its own files, its JSON endpoints and downloads."""

import errno
import json
import os
import socket
import socketserver
import sys
import threading
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, quote

from oceanfs.api.call import ControlClient, NotRunning
from oceanfs.api.protocol import to_json
from oceanfs.errors import OceanError, as_sentence
from oceanfs.ui.access import HOST, PageAccess, is_for_loopback, is_from_elsewhere
from oceanfs.ui.callers import is_from_owner
from oceanfs.ui.downloads import download
from oceanfs.ui.endpoints.registry import EndpointContext, answer, is_for_owner, load_endpoints
from oceanfs.ui.nesting import state_with_key

MAX_CONNECTIONS = 64
MAX_BODY_BYTES = 256 << 10
REQUEST_PATIENCE_S = 10
DOWNLOAD_PATIENCE_S = 600

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_PAGE_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'; sandbox",
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_NO_TOKEN = "This address lacks the page's token, or has an old one; run `oceanfs-ctl ui` for the right address."
_NOT_THE_OWNER = (
    "Only the user who runs this device can do that; open the page, or its tunnel, as that user, or use `oceanfs-ctl`."
)


class _Refused(Exception):
    def __init__(self, status: HTTPStatus, sentence: str) -> None:
        self.status, self.sentence = status, sentence


def _read_assets() -> dict[str, bytes]:
    """Reads the page's files. All style sheets are served as one, `style.css`, which begins with `base.css`."""
    static = files("oceanfs.ui") / "static"
    assets = {each.name: each.read_bytes() for each in static.iterdir() if each.name.rpartition(".")[2] in _TYPES}
    sheets = sorted((static / "styles").iterdir(), key=lambda each: (each.name != "base.css", each.name))
    return {**assets, "style.css": b"\n".join(each.read_bytes() for each in sheets if each.name.endswith(".css"))}


class PageServer(socketserver.ThreadingTCPServer):
    """Serves the page on loopback. It is no `HTTPServer`, since that asks DNS for its own name."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = MAX_CONNECTIONS
    timeout = 0

    def __init__(self, state: Path, port: int) -> None:
        try:
            super().__init__((HOST, port), _Handler)
        except OSError as error:
            cause = "it is in use" if error.errno == errno.EADDRINUSE else str(error.strerror).lower()
            raise OceanError(f"Cannot serve the page on {HOST}:{port} ({cause}); choose another --port.") from None
        self.access = PageAccess(self.server_address[1])
        self.home = state
        # Read once, so that no request names a file, and an upgrade does not mix two releases.
        self.assets = _read_assets()
        load_endpoints()
        self._places = threading.Semaphore(MAX_CONNECTIONS)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            super().finish_request(request, client_address)
        finally:
            self._places.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    connection: socket.socket
    timeout = REQUEST_PATIENCE_S
    disable_nagle_algorithm = True
    protocol_version = "HTTP/1.1"
    _has_begun = _is_chunked = False

    def version_string(self) -> str:
        return "OceanFS"

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, since addresses hold the token."""

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        self._refuse(HTTPStatus(code), "The page does not take such a request; run `oceanfs-ctl ui` for its address.")

    def do_GET(self) -> None:
        try:
            if not is_for_loopback(self.headers):
                raise _Refused(HTTPStatus.FORBIDDEN, f"The page answers only as {HOST} or localhost; use one of those.")
            route, _, query = self.path.partition("?")
            if self.command == "POST":
                self._post(route, dict(parse_qsl(query)))
            else:
                self._get(route, dict(parse_qsl(query)))
        except _Refused as refused:
            self._refuse(refused.status, refused.sentence)
        except NotRunning as error:
            self._refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        except (ConnectionError, TimeoutError):
            raise
        except (OceanError, OSError) as error:
            self._refuse(HTTPStatus.BAD_REQUEST, as_sentence(error))
        except Exception:
            self._refuse(HTTPStatus.INTERNAL_SERVER_ERROR, "The page met an internal error; see ui.log.")
            raise

    do_POST = do_HEAD = do_GET

    def _get(self, route: str, query: dict[str, str]) -> None:
        access, name, ticket = self.server.access, route.removeprefix("/static/"), query.get("file", "")
        if route == "/" and access.is_token(query.get("token", "")):  # a link to it may be followed from anywhere
            self._send_asset("index.html", {"Content-Security-Policy": _PAGE_POLICY})
        elif route == "/open" and (folder := access.redeem(query.get("code", ""))) is not None:
            self._send(HTTPStatus.SEE_OTHER, "text/plain", b"", {"Location": access.path_of(folder)})
        elif is_from_elsewhere(self.headers):
            raise _Refused(HTTPStatus.FORBIDDEN, _NO_TOKEN)
        elif name in self.server.assets and name != "index.html":
            self._send_asset(name, {})
        elif (self.command, route) == ("GET", "/download") and access.is_signature(query.get("seal", ""), ticket):
            self._download(ticket)
        else:
            raise _Refused(HTTPStatus.FORBIDDEN, _NO_TOKEN)

    def _post(self, route: str, query: dict[str, str]) -> None:
        length = self.headers.get("Content-Length", "")
        if not (length.isascii() and length.isdigit() and len(length) < 10 and int(length) <= MAX_BODY_BYTES):
            raise _Refused(HTTPStatus.BAD_REQUEST, f"A request states its length, of {MAX_BODY_BYTES:,} at most.")
        body = self.rfile.read(int(length))  # closing with it unread would reset the connection, and lose a refusal
        if is_from_elsewhere(self.headers):
            raise _Refused(HTTPStatus.FORBIDDEN, "The page takes no requests from other sites; use the page itself.")
        if not self.server.access.is_token(self.headers.get("Authorization", "").removeprefix("Bearer ")):
            raise _Refused(HTTPStatus.FORBIDDEN, _NO_TOKEN)
        if is_for_owner(name := route.removeprefix("/api/")) and not is_from_owner(self.connection):
            raise _Refused(HTTPStatus.FORBIDDEN, _NOT_THE_OWNER)
        arguments = None
        with suppress(ValueError, RecursionError):
            arguments = json.loads(body)
        client = ControlClient(state_with_key(self.server.home, query.get("folder", "")))
        result = answer(EndpointContext(client, self.server.access), name, arguments)
        self._send(HTTPStatus.OK, "application/json", to_json(result).encode(), {})

    def _download(self, ticket: str) -> None:
        def begin(name: bytes, size_bytes: int | None) -> None:
            disposition = f"attachment; filename*=UTF-8''{quote(name)}"
            headers = {"Content-Type": "application/octet-stream", "Content-Disposition": disposition}
            self._begin(HTTPStatus.OK, size_bytes, headers)

        def write(data: bytes | bytearray) -> None:
            self.wfile.write(b"%x\r\n" % len(data) + data + b"\r\n" if self._is_chunked and data else data)

        self.connection.settimeout(DOWNLOAD_PATIENCE_S)
        download(self.server.home, ticket, begin, write)
        if self._is_chunked:
            self.wfile.write(b"0\r\n\r\n")

    def _send_asset(self, name: str, headers: dict[str, str]) -> None:
        self._send(HTTPStatus.OK, _TYPES[name.rpartition(".")[2]], self.server.assets[name], headers)

    def _refuse(self, status: HTTPStatus, sentence: str) -> None:
        """Sends an error, unless a download has begun. That just ends short, which tells the browser."""
        if self._has_begun:
            return
        if self.command == "POST":
            self._send(status, "application/json", to_json({"error": sentence}).encode(), {})
        else:
            self._send(status, "text/plain", os.fsencode(sentence) + b"\n", {})

    def _send(self, status: HTTPStatus, kind: str, body: bytes, headers: dict[str, str]) -> None:
        self._begin(status, len(body), {"Content-Type": f"{kind}; charset=utf-8", **headers})
        if self.command != "HEAD":
            self.wfile.write(body)

    def _begin(self, status: HTTPStatus, size_bytes: int | None, headers: dict[str, str]) -> None:
        self._has_begun, self._is_chunked = True, size_bytes is None
        framing = {"Transfer-Encoding": "chunked"} if self._is_chunked else {"Content-Length": str(size_bytes)}
        self.send_response(status)
        for name, value in {**_HEADERS, **headers, **framing, "Connection": "close"}.items():
            self.send_header(name, value)
        self.end_headers()
