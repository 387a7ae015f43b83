"""Clients of a device's WebDAV server, for tests and benchmarks: a plain one, and rclone."""

import base64
import http.client
import os
import ssl
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from email.message import Message
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit
from xml.etree import ElementTree

from oceanfs.api.webdav import StartWebdav, WebdavAccess
from testkit.devices import ANY_PORT, PATIENCE_S, Device, run

_LOCK = "<lockinfo xmlns='DAV:'><lockscope><{}/></lockscope><locktype><write/></locktype></lockinfo>"


@dataclass(frozen=True)
class HttpAnswer:
    status: int
    headers: Message
    body: bytes


@dataclass(frozen=True)
class DavClient:
    """Makes each request on a connection of its own. Paths are from `url`, and are quoted here."""

    url: str
    headers: Mapping[str, str] = field(default_factory=dict)
    certificate: str | None = None

    @classmethod
    def of(cls, access: WebdavAccess) -> "DavClient":
        return cls(access.url, certificate=access.certificate).with_password(access.user, access.password)

    def with_password(self, user: str, password: str) -> "DavClient":
        return self.with_headers(Authorization="Basic " + base64.b64encode(f"{user}:{password}".encode()).decode())

    def with_headers(self, **headers: str) -> "DavClient":
        """An underscore in a name stands for a hyphen."""
        return replace(self, headers={**self.headers, **{k.replace("_", "-"): v for k, v in headers.items()}})

    def below(self, path: str) -> "DavClient":
        return replace(self, url=self.url_of(path) + "/")

    def url_of(self, path: str) -> str:
        return self.url + quote(os.fsencode(path))

    def connect(self) -> http.client.HTTPConnection:
        if self.url.startswith("http:"):
            return http.client.HTTPConnection(urlsplit(self.url).netloc, timeout=PATIENCE_S)
        context = ssl.create_default_context(cafile=self.certificate)
        return http.client.HTTPSConnection(urlsplit(self.url).netloc, timeout=PATIENCE_S, context=context)

    def begin(self, method: str, path: str, **headers: str) -> http.client.HTTPConnection:
        """Sends a request's head, and leaves its body and its answer to the caller."""
        (connection := self.connect()).putrequest(method, urlsplit(self.url_of(path)).path)
        for name, value in self.with_headers(**headers).headers.items():
            connection.putheader(name, value)
        connection.endheaders()
        return connection

    def ask(
        self, method: str, path: str = "", body: bytes | Iterable[bytes] | None = None, **headers: str
    ) -> HttpAnswer:
        with closing(self.connect()) as connection:
            connection.request(method, urlsplit(self.url_of(path)).path, body, self.with_headers(**headers).headers)
            response = connection.getresponse()
            return HttpAnswer(response.status, response.headers, response.read())

    def status(self, method: str, path: str = "", body: bytes | None = None, **headers: str) -> int:
        return self.ask(method, path, body, **headers).status

    def get(self, path: str = "") -> bytes:
        answer = self.ask("GET", path)
        assert answer.status == 200, answer
        return answer.body

    def put(self, path: str, data: bytes, **headers: str) -> None:
        assert (answer := self.ask("PUT", path, data, **headers)).status in (201, 204), answer

    def transfer(self, method: str, path: str, target: str, **headers: str) -> int:
        return self.status(method, path, Destination=self.url_of(target), **headers)

    def lock(self, path: str, scope: str = "exclusive", **headers: str) -> HttpAnswer:
        return self.ask("LOCK", path, _LOCK.format(scope).encode(), **headers)

    def names(self, path: str = "", depth: str = "1") -> list[str]:
        """Lists a directory. The name of a directory in it ends with a slash."""
        answer = self.ask("PROPFIND", path, Depth=depth)
        assert answer.status == 207, answer
        own, *below = (each.text or "" for each in ElementTree.fromstring(answer.body).iterfind("*/{DAV:}href"))
        return [unquote(each.removeprefix(own), errors="strict") for each in below]


def serve(device: Device, listen: str = ANY_PORT) -> WebdavAccess:
    return device.client.call(StartWebdav(listen))


def server_pid(device: Device) -> int | None:
    """Finds the server's process among the daemon's children."""
    for children in Path(f"/proc/{device.pid()}/task").glob("*/children"):
        for pid in _read(children).split():
            if b"oceanfs.webdav" in _read(Path(f"/proc/{int(pid)}/cmdline")):
                return int(pid)
    return None


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError:  # Its thread or process has ended.
        return b""


def rclone_environment(url: str, user: str, password: str, program: str = "rclone") -> dict[str, str]:
    """Makes the server rclone's remote `dav:`, with no file of settings and no proxy."""
    plain = {"PATH": os.environ["PATH"], "RCLONE_CONFIG": os.devnull}
    obscured = run(program, "obscure", password, env=plain).stdout.strip()
    settings = {"TYPE": "webdav", "URL": url, "USER": user, "PASS": obscured, "PACER_MIN_SLEEP": "0"}
    return plain | {f"RCLONE_CONFIG_DAV_{name}": value for name, value in settings.items()}
