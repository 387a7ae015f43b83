"""Who may use the server: no web page, and nobody without the password."""

import base64
import hmac
import ipaddress
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from wsgiref.types import WSGIEnvironment

from wsgidav.dav_error import DAVError

from oceanfs.api.webdav import USER
from oceanfs.errors import NotAllowed, OceanError
from oceanfs.net.address import Address
from oceanfs.webdav.urls import href

FREE_FAILURES = 3
FIRST_DELAY_S, MAX_DELAY_S = 0.25, 2.0
FORGIVEN_AFTER_S = 600
MAX_WAITING, MAX_WAITING_EACH = 16, 4
MAX_SOURCES = 4096
MAX_REALM_LENGTH = 64


@dataclass(slots=True)
class _Guesser:
    failures: int = 0
    next_try_s: float = 0.0
    waiting: int = 0


class AccessRules:
    """Checks each request's origin and password."""

    def __init__(self, *, has_tls: bool) -> None:
        self._has_tls = has_tls
        self._guessers: dict[str, _Guesser] = {}
        self._changing, self._waiting = threading.Condition(), 0

    def check_host(self, environ: WSGIEnvironment) -> None:
        """Refuses a name that somebody's DNS has pointed at loopback. Under TLS the certificate does that."""
        with suppress(OceanError):
            if self._has_tls or Address.parse(environ.get("HTTP_HOST", "").lower()).is_loopback:
                return
        raise NotAllowed("This server answers only to localhost and 127.0.0.1.")

    def check_origin(self, environ: WSGIEnvironment) -> None:
        """Refuses what a web page has a browser send, since the browser may add a password that it has saved."""
        own = f"{environ['wsgi.url_scheme']}://{environ.get('HTTP_HOST')}"
        site = environ.get("HTTP_SEC_FETCH_SITE", "none")
        if environ.get("HTTP_ORIGIN", own) != own or site not in ("none", "same-origin"):
            raise NotAllowed("A web page may not use this server; type its address yourself.")

    def check_password(self, environ: WSGIEnvironment, password: str | None, folder: str | None = None) -> None:
        """A source that keeps failing waits before each try, right or wrong, so parallel guesses gain nothing.

        With no `password` nothing is right, so a folder that is not served looks like one that is.
        """
        if (header := environ.get("HTTP_AUTHORIZATION")) is not None:
            source = source_of(environ["REMOTE_ADDR"])
            with self._changing:
                self._await_turn(source)
                if password and hmac.compare_digest(_credentials_in(header), f"{USER}:{password}".encode()):
                    return
                self._note_failure(source)
        realm = "OceanFS" if folder is None else f"OceanFS {href(folder[:MAX_REALM_LENGTH])}"  # Clients save by realm.
        challenge = [("WWW-Authenticate", f'Basic realm="{realm}", charset="UTF-8"')]
        advice = "Give the user and password that `oceanfs-ctl serve` prints."
        raise DAVError(HTTPStatus.UNAUTHORIZED, advice, add_headers=challenge)

    def _await_turn(self, source: str) -> None:
        while (guesser := self._guessers.get(source)) and (left_s := guesser.next_try_s - time.monotonic()) > 0:
            if self._waiting >= MAX_WAITING or guesser.waiting >= MAX_WAITING_EACH:
                advice = "Too many wrong passwords have come from your address; try again in a moment."
                raise DAVError(HTTPStatus.TOO_MANY_REQUESTS, advice, add_headers=[("Retry-After", f"{MAX_DELAY_S:g}")])
            self._waiting, guesser.waiting = self._waiting + 1, guesser.waiting + 1
            self._changing.wait(left_s)
            self._waiting, guesser.waiting = self._waiting - 1, guesser.waiting - 1

    def _note_failure(self, source: str) -> None:
        guesser, now_s = self._guessers.pop(source, _Guesser()), time.monotonic()
        guesser.failures = 1 + guesser.failures * (now_s < guesser.next_try_s + FORGIVEN_AFTER_S)
        excess = min(guesser.failures - FREE_FAILURES, 16)
        guesser.next_try_s = now_s + (min(FIRST_DELAY_S * 2**excess, MAX_DELAY_S) if excess >= 0 else 0)
        self._guessers[source] = guesser
        if len(self._guessers) > MAX_SOURCES:
            del self._guessers[next(iter(self._guessers))]


def source_of(host: str) -> str:
    """One machine can send from all of loopback, or of an IPv6 network, so each counts as one source."""
    address = ipaddress.ip_address(host.partition("%")[0])
    if isinstance(address, ipaddress.IPv6Address):
        address = address.ipv4_mapped or address
    if address.is_loopback:
        return "loopback"
    return str(address if address.version == 4 else ipaddress.ip_network((address, 64), strict=False))


def _credentials_in(header: str) -> bytes:
    scheme, _, encoded = header.partition(" ")
    with suppress(ValueError):
        return base64.b64decode(encoded.strip(), validate=True) if scheme.lower() == "basic" else b""
    return b""
