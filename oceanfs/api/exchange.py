"""One call on the control socket: a request, any number of items, and a result."""

import socket
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from oceanfs import errors
from oceanfs.api.protocol import from_line, socket_address, to_line
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError

T = TypeVar("T")


class NotRunning(OceanError):
    pass


def ended_early(state: Path) -> NotRunning:
    return NotRunning(f"The daemon ended before it answered; see {state / 'daemon.log'}.")


def error_in(reply: dict[str, Any]) -> OceanError:
    """Of its own kind, if that is one that programs are meant to catch."""
    kind = vars(errors).get(reply.get("kind", ""), OceanError)
    error: OceanError = kind(reply["error"])
    return error


def connect(state: Path, *, blocking: bool = True) -> socket.socket:
    """Unless `blocking`, raises `BlockingIOError` while too many others are waiting to be accepted."""
    connection = socket.socket(socket.AF_UNIX)
    connection.setblocking(blocking)
    try:
        with socket_address(state) as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, BlockingIOError):
            raise
        if isinstance(error, PermissionError):
            raise OceanError(f"{state} belongs to another user; run the command as that user.") from None
        raise NotRunning(
            f"No daemon is running for {state}; run `oceanfs-ctl start` or `oceanfs-ctl mount DIR`."
        ) from None
    return connection


def is_running(state: Path) -> bool:
    try:
        connect(state).close()
    except NotRunning:
        return False
    return True


def ask(state: Path, shape: type[T], call: str, /, **arguments: object) -> T:
    """For the commands that must be quick. Importing `Client` defines every kind of result."""
    with closing(BlockingCall(state, call, arguments)) as exchange:
        return build(shape, exchange.result())


class BlockingCall:
    def __init__(self, state: Path, call: str, arguments: dict[str, object]) -> None:
        request, self._state, self._unread = to_line(call=call, arguments=arguments), state, bytearray()
        self._connection = connect(state)
        with suppress(ConnectionError):
            self._connection.sendall(request)

    def fileno(self) -> int:
        return self._connection.fileno()

    @property
    def has_reply(self) -> bool:
        """Whether one has been read ahead, which `select` cannot know."""
        return b"\n" in self._unread

    def item(self, shape: type[T]) -> T:
        return build(shape, self._reply().get("item"))

    def result(self) -> object:
        return self._reply().get("result")

    def hang_up(self) -> None:
        """Ends the call, even if another process shares the connection. Its last items can still be read."""
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self._connection.close()

    def _reply(self) -> dict[str, Any]:
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            searched, more = len(self._unread), b""
            with suppress(ConnectionError):
                more = self._connection.recv(1 << 18)
            if not more:
                raise ended_early(self._state)
            self._unread += more
        reply = from_line(bytes(self._unread[:end]))
        del self._unread[: end + 1]
        if "error" in reply:
            raise error_in(reply)
        return reply
