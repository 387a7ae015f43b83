"""HTTP and XML as far as UPnP needs them: only with the gateway, with no redirect, and bounded in size and time."""

import io
import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, cast
from urllib.parse import urljoin, urlsplit
from xml.etree.ElementTree import Element, ParseError, fromstring

import trio

from oceanfs.net.mapping.gateway import Gateway, NotMapped, RouterSilent

MAX_ANSWER_BYTES = 128 << 10
ANSWER_S = 3


class Garbled(NotMapped):
    """The router's answer is not UPnP, or is beyond the bounds."""

    def __init__(self) -> None:
        super().__init__("answers with something that is not UPnP")


@dataclass(frozen=True, slots=True)
class GatewayUrl:
    """A resource on the gateway itself. No URL that names another host can become one."""

    gateway: Gateway
    port: int = 80
    target: str = "/"

    def __str__(self) -> str:
        return f"http://{self.gateway.host}:{self.port}{self.target}"

    def follow(self, reference: str) -> Self:
        try:
            url = urlsplit(urljoin(str(self), reference.strip()))
            port, target = url.port or 80, (url.path or "/") + (url.query and f"?{url.query}")
        except ValueError:
            raise Garbled from None
        if (url.scheme, url.hostname) != ("http", self.gateway.host):
            raise NotMapped("refers to another machine")
        if not re.fullmatch(r"/[!-~]{0,1000}", target):
            raise Garbled
        return type(self)(self.gateway, port, target)

    async def fetch(self, headers: dict[str, str] | None = None, body: bytes = b"") -> tuple[int, Element]:
        """Returns the status and the document. With a body it is a POST."""
        headers = {"Host": f"{self.gateway.host}:{self.port}", "Connection": "close", **(headers or {})}
        headers |= {"Content-Length": str(len(body))} if body else {}
        lines = [f"{'POST' if body else 'GET'} {self.target} HTTP/1.1", *map(": ".join, headers.items()), "", ""]
        with trio.move_on_after(ANSWER_S), self.gateway.open_socket(socket.SOCK_STREAM) as tcp:
            await tcp.connect((self.gateway.host, self.port))
            with suppress(trio.BrokenResourceError):  # Reading then says what became of it.
                await trio.SocketStream(tcp).send_all("\r\n".join(lines).encode() + body)
            data = b""
            while len(data) < MAX_ANSWER_BYTES:
                data += (piece := await tcp.recv(MAX_ANSWER_BYTES - len(data)))
                if (answer := _understand(data)) is not None:  # Some routers do not hang up after it.
                    return answer
                if not piece:
                    break
            raise Garbled
        raise RouterSilent


class _Received:
    """Stands for a socket, so that `http.client` parses bytes that have already come."""

    def __init__(self, data: bytes) -> None:
        self._data = data

    def makefile(self, _: str) -> io.BytesIO:
        return io.BytesIO(self._data)


def _understand(data: bytes) -> tuple[int, Element] | None:
    """Returns None unless the bytes hold a whole answer with a whole document."""
    import http.client  # only now, since few routers need it

    try:
        with http.client.HTTPResponse(cast(socket.socket, _Received(data))) as response:
            response.begin()
            text = response.read(MAX_ANSWER_BYTES).decode(errors="replace")
        if "<!DOCTYPE" in text or "\0" in text:  # It could declare entities, or hide that as UTF-16.
            raise Garbled
        return response.status, fromstring(text.strip())
    except (http.client.HTTPException, ParseError, ValueError, OverflowError):
        return None
