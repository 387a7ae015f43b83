"""The control socket. A call is a method of the same name, whose annotations check its arguments."""

import functools
import inspect
import logging
import math
import os
import socket
import struct
import typing
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from types import MethodType
from typing import Any, TypeVar

import trio

from oceanfs.api.protocol import MAX_REQUEST_BYTES, SOCKET_NAME, from_line, socket_address, to_line
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.errors import OceanError, as_sentence
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)

Call = TypeVar("Call", bound=Callable[..., Awaitable[object]])

_CREDENTIALS = struct.Struct("iII")
_CALLS: set[object] = set()
LAST_CALLS_S = 2
RECEIVE_BYTES = 1 << 18


class Caller:
    """A method with an argument `caller` can send items before its result."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream, self.has_hung_up = stream, False
        self._inbox: trio.MemorySendChannel[bytes | bytearray] | None = None
        self._unread = bytearray()

    async def ask_for_bytes(self) -> None:
        """The caller sends them raw, and only as fast as `receive` takes them."""
        self._inbox, self._arrivals = trio.open_memory_channel[bytes | bytearray](0)
        await self.emit(None)

    async def receive(self, size_bytes: int) -> bytes:
        while len(self._unread) < size_bytes:
            self._unread += await self._arrivals.receive()
        data, self._unread = bytes(self._unread[:size_bytes]), self._unread[size_bytes:]
        return data

    async def emit(self, item: object, data: bytes = b"") -> None:
        """`data` follows the item's line, raw."""
        try:
            await self.stream.send_all(to_line(item=item, size_bytes=len(data)) + data)
        except trio.BrokenResourceError:
            await trio.sleep_forever()  # the hang-up cancels this

    async def emit_last(self, item: object) -> None:
        """To a caller that has hung up, and may still be listening."""
        with suppress(trio.BrokenResourceError), trio.move_on_after(LAST_CALLS_S):
            await self.stream.send_all(to_line(item=item))

    async def cancel_on_hang_up(self, scope: trio.CancelScope) -> None:
        """So that Ctrl-C ends the work too."""
        with suppress(trio.BrokenResourceError):
            while (data := await self.stream.receive_some(RECEIVE_BYTES)) and self._inbox is not None:
                await self._inbox.send(data)
        self.has_hung_up = True
        scope.cancel()


def call(method: Call) -> Call:
    """Offers a method on the control socket."""
    _CALLS.add(method)
    return method


class ControlServer:
    def __init__(self, state: Path) -> None:
        self._state = state
        self._methods: dict[str, Callable[..., Awaitable[object]]] = {}
        self._running: set[trio.CancelScope] = set()
        self._changed = Signal()
        self._stoppers: list[socket.socket] = []
        self.stop_asked = trio.Event()

    def offer(self, providers: list[object]) -> None:
        for provider in providers:
            offered = (name for name, member in vars(type(provider)).items() if callable(member) and member in _CALLS)
            self._methods |= {name: getattr(provider, name) for name in offered}
        self._changed.fire()

    async def withdraw(self) -> None:
        """Ends the calls that are running. New ones wait for the next offer."""
        self._methods = {}
        with trio.move_on_after(LAST_CALLS_S):
            await self._changed.until(lambda: not self._running)
        for scope in self._running:
            scope.cancel()
        await self._changed.until(lambda: not self._running)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        path = self._state / SOCKET_NAME
        path.unlink(missing_ok=True)
        with trio.socket.socket(socket.AF_UNIX) as listener:
            with socket_address(self._state) as address:
                await listener.bind(address)
            try:
                path.chmod(0o600)
                listener.listen()
                task_status.started()
                await trio.serve_listeners(self._serve, [trio.SocketListener(listener)])
            finally:
                path.unlink(missing_ok=True)

    def confirm_stop(self) -> None:
        """Called when everything is saved and closed."""
        for stopper in self._stoppers:
            with stopper, suppress(OSError):
                stopper.send(to_line(result=None))

    async def _serve(self, stream: trio.SocketStream) -> None:
        credentials = stream.socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if _CREDENTIALS.unpack(credentials)[1] not in (0, os.getuid()):
            return
        with suppress(trio.BrokenResourceError):
            line = b""
            while not line.endswith(b"\n"):
                more = await stream.receive_some()
                if not more or len(line := line + more) > MAX_REQUEST_BYTES:
                    return
            async with trio.open_nursery() as nursery:
                nursery.start_soon((caller := Caller(stream)).cancel_on_hang_up, nursery.cancel_scope)
                reply = await self._answer(line, caller)
                with suppress(trio.BrokenResourceError):
                    await stream.send_all(reply)
                nursery.cancel_scope.cancel()

    async def _answer(self, line: bytes, caller: Caller) -> bytes:
        try:
            request = from_line(line)
            if request.get("call") == "stop":
                self._stoppers.append(socket.socket(fileno=os.dup(caller.stream.socket.fileno())))
                self.stop_asked.set()
                await trio.sleep_forever()
            await self._changed.until(lambda: self._methods)
            method = self._methods.get(build(str, request.get("call")))
            if method is None:
                raise Malformed("The running daemon does not know this command; stop it and start it again.")
            return to_line(result=await self._invoke(method, request.get("arguments", {}), caller))
        except (OceanError, OSError) as error:
            return to_line(error=as_sentence(error), kind=type(error).__name__)
        except Exception:
            log.exception("a command failed")
            return to_line(error=f"The daemon met an internal error; see {self._state / 'daemon.log'}.")

    async def _invoke(self, method: Callable[..., Awaitable[object]], given: Any, caller: Caller) -> object:
        parameters = _parameters(typing.cast(MethodType, method).__func__)
        arguments = _arguments(parameters, given)
        if "caller" in parameters:
            arguments["caller"] = caller
        self._running.add(scope := trio.CancelScope())
        try:
            with scope:
                return await method(**arguments)
        finally:
            self._running.remove(scope)
            self._changed.fire()
        raise OceanError("This device's role changed meanwhile; see `oceanfs-ctl status`, and try again.")


@functools.cache
def _parameters(function: Callable[..., object]) -> dict[str, Any]:
    """Each with its type, less `self`."""
    hints = typing.get_type_hints(function)
    return {name: hints[name] for name in list(inspect.signature(function).parameters)[1:]}


def _arguments(parameters: dict[str, Any], given: Any) -> dict[str, object]:
    names = [name for name in parameters if name != "caller"]
    if not isinstance(given, dict) or given.keys() != set(names):
        raise Malformed(f"This call takes the arguments {', '.join(names)}.")
    arguments = {name: build(parameters[name], given[name]) for name in names}
    for name, value in arguments.items():
        if not _is_usable(value):
            raise Malformed(f"{value!r} cannot be used as {name}; give another value.")
    return arguments


def _is_usable(value: object) -> bool:
    """JSON can carry numbers that nothing can wait for, and text that no name can hold."""
    if isinstance(value, tuple):
        return all(map(_is_usable, value))
    if isinstance(value, float):
        return not math.isnan(value)
    try:
        return not isinstance(value, str) or b"\0" not in os.fsencode(value)
    except UnicodeEncodeError:
        return False
