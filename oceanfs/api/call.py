"""The client's side of the control socket."""

import os
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from select import POLLIN, POLLOUT
from typing import Any, Generic, TypeVar

from oceanfs import errors
from oceanfs.api.mount_table import default_state
from oceanfs.api.protocol import (
    LENGTH_BYTES,
    MAX_REQUEST_BYTES,
    SESSION_LINE,
    Item,
    Request,
    Result,
    StreamingRequest,
    from_line,
    peer_credentials,
    socket_address,
)
from oceanfs.api.steps import Steps, run_blocking
from oceanfs.errors import OceanError, TooLarge

Q = TypeVar("Q", bound=Request[Any], covariant=True)
HostPath = str | os.PathLike[str]

RECEIVE_BYTES = 1 << 16
FROZEN_AFTER_S = 30


class NotRunning(OceanError):
    """No daemon serves the state directory, or it ended during the call."""


class ControlClient:
    """Makes blocking calls to one device's daemon. A failure raises `OceanError`, with a sentence for the user."""

    def __init__(self, state: HostPath | None = None) -> None:
        self.state = default_state() if state is None else Path(state).resolve()

    def call(self, request: Request[Result]) -> Result:
        return run_blocking(call(self.state, request))

    def call_within(self, request: Request[Result], patience_s: float = FROZEN_AFTER_S) -> Result:
        """For a request that the daemon answers in a known time, so that a frozen one does not hang the caller too."""
        try:
            return run_blocking(call(self.state, request), patience_s)
        except TimeoutError:
            raise OceanError(f"The daemon has not answered in {patience_s:g} s; run `oceanfs-ctl doctor`.") from None

    def is_running(self) -> bool:
        try:
            connect(self.state).close()
        except NotRunning:
            return False
        return True

    def daemon_pid(self) -> int:
        """Asks the kernel, so it works with a daemon of any release."""
        with connect(self.state) as connection:
            return peer_credentials(connection)[0]


def call(state: Path, request: Request[Result]) -> Steps[Result]:
    with closing(Call(state, request)) as running:
        yield from running.begin()
        return (yield from running.result())


def stream(
    state: Path, request: StreamingRequest[Result, Item], take: Callable[[Item, bytearray], object]
) -> Steps[Result]:
    """Gives `take` each item with the raw bytes that follow it, and returns the result."""
    with closing(Call(state, request)) as running:
        yield from running.begin()
        while "item" in (reply := (yield from running.reply())):
            take(request.read_item(reply["item"]), (yield from running.receive(reply.get("size_bytes", 0))))
        return request.read_result(reply.get("result"))


def connect(state: Path) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        _connect(connection, state)
    except OceanError:
        connection.close()
        raise
    return connection


def _connect(connection: socket.socket, state: Path) -> bool:
    """Returns False if the socket is non-blocking, and too many others are waiting to be accepted."""
    try:
        with socket_address(state) as address:
            connection.connect(address)
    except BlockingIOError:
        return False
    except PermissionError:
        raise OceanError(f"{state} belongs to another user; run the command as that user.") from None
    except OSError:
        advice = "run `oceanfs-ctl start` or `oceanfs-ctl mount DIR`"
        raise NotRunning(f"No daemon is running for {state}; {advice}.") from None
    return True


def _line_of(request: Request[Any]) -> bytes:
    if len(line := request.to_line()) > MAX_REQUEST_BYTES:
        raise TooLarge(f"A request may have {MAX_REQUEST_BYTES:,} bytes of paths, and this has more; split it.")
    return line


def _reply_in(line: bytes | bytearray, expected_format: int) -> dict[str, Any]:
    """An error is raised as its own class, if that is one that programs are meant to catch."""
    if "error" in (reply := from_line(line, expected_format)):
        raise vars(errors).get(reply.get("kind", ""), OceanError)(reply["error"])
    return reply


def _ended(state: Path) -> NotRunning:
    while state.parent.name == "nested" and (state.parent.parent / "store").is_dir():
        state = state.parent.parent  # A nested folder runs in its parent's daemon.
    return NotRunning(f"The daemon ended before it answered; see {state / 'daemon.log'}.")


class ControlSession:
    """One connection for many blocking calls that have no items, made one at a time."""

    def __init__(self, state: Path) -> None:
        self._state, self._connection = state, connect(state)
        self._exchange(SESSION_LINE)

    def call(self, request: Request[Result]) -> Result:
        return request.read_result(_reply_in(self._exchange(_line_of(request)), request.FORMAT).get("result"))

    def is_open(self) -> bool:
        """Closes the connection if the daemon has. Between calls it sends nothing else."""
        with suppress(ConnectionError):
            try:
                self._connection.recv(1, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return True
        self._connection.close()
        return False

    def _exchange(self, line: bytes) -> bytes:
        reply = b""
        with suppress(OSError):
            self._connection.sendall(line, socket.MSG_NOSIGNAL)
            while more := self._connection.recv(RECEIVE_BYTES):
                if (reply := reply + more).endswith(b"\n"):
                    return reply
        self._connection.close()
        raise _ended(self._state)


class Call(Generic[Q]):
    """One call in progress, for a caller that takes the items one at a time or sends bytes of its own."""

    def __init__(self, state: Path, request: Q) -> None:
        self._state, self._request, self._unread = state, request, bytearray()
        self._connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)

    def begin(self) -> Steps[None]:
        line = _line_of(self._request)
        while not _connect(self._connection, self._state):
            yield None
        yield from self._send(line)

    def item(self: "Call[StreamingRequest[Any, Item]]") -> Steps[Item]:
        return self._request.read_item((yield from self.reply()).get("item"))

    def result(self: "Call[Request[Result]]") -> Steps[Result]:
        return self._request.read_result((yield from self.reply()).get("result"))

    def reply(self) -> Steps[dict[str, Any]]:
        """Reads the next line."""
        searched = 0
        while (end := self._unread.find(b"\n", searched)) < 0:
            searched = len(self._unread)
            yield from self._read_more(RECEIVE_BYTES)
        return _reply_in((yield from self.receive(end + 1)), self._request.FORMAT)

    def receive(self, size_bytes: int) -> Steps[bytearray]:
        while len(self._unread) < size_bytes:
            yield from self._read_more(max(size_bytes - len(self._unread), RECEIVE_BYTES))
        data = self._unread[:size_bytes]
        del self._unread[:size_bytes]
        return data

    def receive_some(self, limit_bytes: int) -> Steps[bytes]:
        """Returns the next of an item's raw bytes, at least one. It copies less than `receive`."""
        if not self._unread:
            return (yield from self._next_bytes(limit_bytes))
        return bytes((yield from self.receive(min(limit_bytes, len(self._unread)))))

    def send_piece(self, piece: bytes) -> Steps[bool]:
        """Returns False if the daemon has stopped listening. Its reply then says why."""
        yield self._connection, POLLOUT
        return (yield from self._send(len(piece).to_bytes(LENGTH_BYTES) + piece))

    @property
    def has_reply(self) -> bool:
        """Whether a reply has been read ahead, which `select` cannot know."""
        return b"\n" in self._unread

    def fileno(self) -> int:
        return self._connection.fileno()

    def hang_up(self) -> None:
        """Ends the call, even if another process shares the connection. Its last items can still be read."""
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self._connection.close()

    def _send(self, data: bytes) -> Steps[bool]:
        left = memoryview(data)
        with suppress(ConnectionError):
            while True:
                with suppress(BlockingIOError):
                    left = left[self._connection.send(left, socket.MSG_NOSIGNAL) :]
                if not left:
                    return True
                yield self._connection, POLLOUT
        return False

    def _read_more(self, size_bytes: int) -> Steps[None]:
        self._unread += yield from self._next_bytes(size_bytes)

    def _next_bytes(self, limit_bytes: int) -> Steps[bytes]:
        while True:
            yield self._connection, POLLIN
            try:
                more = self._connection.recv(limit_bytes)
            except BlockingIOError:
                continue
            except ConnectionError:
                more = b""
            if not more:
                raise _ended(self._state)
            return more
