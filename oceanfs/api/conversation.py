"""A call on the control socket that never blocks: it yields what it is waiting for, and a driver does the waiting.

So plain code and trio code share all but their drivers. Raw bytes follow an item that has `size_bytes`. Those that
go to the daemon are sent once it has asked for them, each piece after its length.
"""

import select
import socket
import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from oceanfs.api.exchange import connect, ended_early, error_in
from oceanfs.api.protocol import MAX_REQUEST_BYTES, from_line, to_line
from oceanfs.errors import TooLarge

T = TypeVar("T")

LENGTH_BYTES = 4
MAX_PIECE_BYTES = 1 << 20
RECEIVE_BYTES = 1 << 16
BACKLOG_RETRY_S = 0.005


class Wait(NamedTuple):
    connection: socket.socket | None
    """None: a moment, for the daemon to accept those who came first."""
    to_send: bool = False


Steps = Generator[Wait, None, T]


class NonBlockingCall:
    def __init__(self, state: Path, connection: socket.socket) -> None:
        self._state, self._connection, self._unread = state, connection, bytearray()

    def send(self, data: bytes | memoryview) -> Steps[bool]:
        """False if the daemon has stopped listening. Its reply says why."""
        left = memoryview(data)
        while True:
            try:
                with suppress(BlockingIOError):
                    left = left[self._connection.send(left, socket.MSG_NOSIGNAL) :]
            except ConnectionError:
                return False
            if not left:
                return True
            yield Wait(self._connection, to_send=True)

    def send_piece(self, piece: bytes | memoryview) -> Steps[bool]:
        yield Wait(self._connection, to_send=True)
        return (yield from self.send(len(piece).to_bytes(LENGTH_BYTES) + piece))

    def reply(self) -> Steps[tuple[dict[str, Any], bytearray]]:
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            searched = len(self._unread)
            yield from self._receive(RECEIVE_BYTES)
        reply = from_line(bytes(self._unread[:end]))
        if "error" in reply:
            raise error_in(reply)
        stop = end + 1 + reply.get("size_bytes", 0)
        while len(self._unread) < stop:
            yield from self._receive(max(stop - len(self._unread), RECEIVE_BYTES))
        data = self._unread[end + 1 : stop]
        del self._unread[:stop]
        return reply, data

    def _receive(self, size_bytes: int) -> Steps[None]:
        yield Wait(self._connection)
        more = b""
        try:
            with suppress(ConnectionError):
                more = self._connection.recv(size_bytes)
        except BlockingIOError:
            return
        if not more:
            raise ended_early(self._state)
        self._unread += more


def call(
    state: Path,
    name: str,
    arguments: dict[str, object],
    take: Callable[[Any, bytearray], object] = lambda item, data: None,
    upload: Callable[[NonBlockingCall], Steps[None]] | None = None,
) -> Steps[Any]:
    """Returns the result, having given each item to `take`."""
    if len(request := to_line(call=name, arguments=arguments)) > MAX_REQUEST_BYTES:
        raise TooLarge(f"A request may have {MAX_REQUEST_BYTES:,} bytes of paths, and this has more; split it.")
    connection = None
    while connection is None:
        try:
            connection = connect(state, blocking=False)
        except BlockingIOError:
            yield Wait(None)
    with connection:
        conversation = NonBlockingCall(state, connection)
        yield from conversation.send(request)
        while "item" in (answer := (yield from conversation.reply()))[0]:
            if upload is None:
                take(answer[0]["item"], answer[1])
            else:
                yield from upload(conversation)
        return answer[0].get("result")


def run_plainly(steps: Steps[T]) -> T:
    with closing(steps):
        while True:
            try:
                wait = next(steps)
            except StopIteration as finished:
                result: T = finished.value
                return result
            if wait.connection is None:
                time.sleep(BACKLOG_RETRY_S)
            else:
                poll = select.poll()
                poll.register(wait.connection, select.POLLOUT if wait.to_send else select.POLLIN)
                poll.poll()


async def run_in_trio(steps: Steps[T]) -> T:
    """Cancelling closes the connection, and the daemon then drops the work."""
    import trio

    with closing(steps):
        await trio.lowlevel.checkpoint()
        while True:
            try:
                wait = next(steps)
            except StopIteration as finished:
                result: T = finished.value
                return result
            if wait.connection is None:
                await trio.sleep(BACKLOG_RETRY_S)
            else:
                await (trio.lowlevel.wait_writable if wait.to_send else trio.lowlevel.wait_readable)(wait.connection)
