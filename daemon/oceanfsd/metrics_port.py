"""The port that Prometheus scrapes. It is served by the device's own thread, so a scrape sees one consistent state."""

import logging
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from typing import TYPE_CHECKING

import trio

from oceanfs.api.status import Caution
from oceanfs.commands.handlers import Context
from oceanfs.net.address import Address
from oceanfs.net.sockets import CannotListen, accept, listen

if TYPE_CHECKING:
    from oceanfsd.metrics import Metrics

log = logging.getLogger(__name__)

ADVICE = "give the metrics another address with `oceanfs-ctl config metrics`"
MAX_SCRAPES = 16
MAX_REQUEST_BYTES = 16 << 10
SCRAPE_S = 10
RETRY_S = 1
REST_S = 0.02
"""The pause after each connection, so that no scraper takes much of the mount's time."""


class MetricsPort:
    """Listens for scrapes at the address that the settings give."""

    def __init__(self, context: Callable[[], Context], nursery: trio.Nursery) -> None:
        """The context has this port, so it can only be asked for later."""
        self._context, self._nursery = context, nursery
        self._address: Address | None = None
        self._serving, self._closed = trio.CancelScope(), trio.Event()
        self._closed.set()
        self._trouble: str | None = None

    @property
    def cautions(self) -> Iterator[Caution]:
        if self._trouble is not None:
            yield Caution("metrics_port", f"{self._trouble}.", f"{ADVICE.capitalize()}.")

    async def move_to(self, address: Address | None, *, insist: bool = False) -> None:
        """Listens at another address, or with None nowhere.

        An address that cannot be had must not cost anyone their mount, so it is only tried again and again. With
        `insist` it is refused instead, and the old one stays.
        """
        if (old := self._address) == address:
            return
        self._serving.cancel()
        with trio.CancelScope(shield=True):
            await self._closed.wait()
        self._address, self._trouble = address, None
        if address is None:
            return
        listener = self._listen(address)
        if listener is None and insist:
            refusal = CannotListen(f"{self._trouble}; {ADVICE}.")
            await self.move_to(old)
            raise refusal
        self._serving, self._closed = trio.CancelScope(), trio.Event()
        self._nursery.start_soon(self._serve, address, listener, self._serving, self._closed)

    def _listen(self, address: Address) -> socket.socket | None:
        try:
            listener, self._trouble = listen(address), None
        except CannotListen as error:
            self._trouble = str(error).partition("; ")[0]
            return None
        log.info("serving metrics on %s", Address(address.host, listener.getsockname()[1]))
        return listener

    async def _serve(
        self, address: Address, listener: socket.socket | None, scope: trio.CancelScope, closed: trio.Event
    ) -> None:
        try:
            with scope:
                if listener is None:
                    log.warning("%s; %s.", self._trouble, ADVICE)
                while listener is None:
                    await trio.sleep(RETRY_S)
                    listener = self._listen(address)
                with listener:
                    from oceanfsd.metrics import Metrics

                    with closing(Metrics(self._context())) as metrics:
                        await _accept_scrapes(listener, metrics)
        except Exception:
            log.exception("the metrics failed")
        finally:
            closed.set()


async def _accept_scrapes(listener: socket.socket, metrics: "Metrics") -> None:
    scrapes: dict[trio.CancelScope, None] = {}

    async def serve(connection: socket.socket, scope: trio.CancelScope) -> None:
        try:
            with scope, suppress(trio.BrokenResourceError, OSError), trio.socket.from_stdlib_socket(connection) as own:
                await _answer(trio.SocketStream(own), metrics)
        except Exception:
            log.exception("a scrape failed")
        finally:
            scrapes.pop(scope, None)

    async with trio.open_nursery() as nursery:
        while True:
            with suppress(OSError):  # out of descriptors, for now
                connection = await accept(listener)
                if len(scrapes) == MAX_SCRAPES:  # the oldest makes way, so silent callers keep nobody out
                    (oldest := next(iter(scrapes))).cancel()
                    del scrapes[oldest]
                scrapes[scope := trio.move_on_after(SCRAPE_S)] = None
                nursery.start_soon(serve, connection, scope)
            await trio.sleep(REST_S)


async def _answer(stream: trio.SocketStream, metrics: "Metrics") -> None:
    request = b""
    while not re.search(rb"\n\r?\n", request):
        more = await stream.receive_some(MAX_REQUEST_BYTES)
        if not more or len(request := request + more) > MAX_REQUEST_BYTES:
            return
    if re.match(rb"(GET|HEAD) /(metrics/?)?(\?\S*)? HTTP/1\.", request):
        status, (kind, body) = "200 OK", await metrics.exposition()
    else:
        status, kind, body = "404 Not Found", "text/plain", b"This port has only metrics; GET /metrics.\n"
    head = f"HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    await stream.send_all(head.encode() + (b"" if request.startswith(b"HEAD") else body))
