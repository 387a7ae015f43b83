"""The control socket. A call is a method of the same name, whose annotations check its arguments."""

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
from typing import Any, TypeVar

import trio

from oceanfs.api.protocol import MAX_REQUEST_BYTES, SOCKET_NAME, from_line, socket_address, to_line
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.errors import OceanError, as_sentence

log = logging.getLogger(__name__)

Call = TypeVar("Call", bound=Callable[..., Awaitable[object]])

_CREDENTIALS = struct.Struct("iII")
_CALLS: set[object] = set()


def call(method: Call) -> Call:
    """Offers a method on the control socket."""
    _CALLS.add(method)
    return method


class ControlServer:
    def __init__(self, state: Path) -> None:
        self._state = state
        self._methods: dict[str, Callable[..., Awaitable[object]]] = {}
        self._stoppers: list[socket.socket] = []
        self.stop_asked = trio.Event()

    async def run(self, providers: list[object], task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        for provider in providers:
            offered = (name for name, member in vars(type(provider)).items() if callable(member) and member in _CALLS)
            self._methods |= {name: getattr(provider, name) for name in offered}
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
                nursery.start_soon(_cancel_on_hang_up, stream, nursery.cancel_scope)
                reply = await self._answer(line, stream)
                with suppress(trio.BrokenResourceError):
                    await stream.send_all(reply)
                nursery.cancel_scope.cancel()

    async def _answer(self, line: bytes, stream: trio.SocketStream) -> bytes:
        try:
            request = from_line(line)
            if request.get("call") == "stop":
                self._stoppers.append(socket.socket(fileno=os.dup(stream.socket.fileno())))
                self.stop_asked.set()
                await trio.sleep_forever()
            method = self._methods.get(str(request.get("call")))
            if method is None:
                raise Malformed("The running daemon does not know this command; stop it and start it again.")
            return to_line(result=await method(**_arguments(method, request.get("arguments", {}))))
        except (OceanError, OSError) as error:
            return to_line(error=as_sentence(error))
        except Exception:
            log.exception("a command failed")
            return to_line(error=f"The daemon met an internal error; see {self._state / 'daemon.log'}.")


async def _cancel_on_hang_up(stream: trio.SocketStream, scope: trio.CancelScope) -> None:
    """So that Ctrl-C ends the work too."""
    with suppress(trio.BrokenResourceError):
        await stream.receive_some(1)
    scope.cancel()


def _arguments(method: Callable[..., object], given: Any) -> dict[str, object]:
    hints, names = typing.get_type_hints(method), inspect.signature(method).parameters.keys()
    if not isinstance(given, dict) or given.keys() != names:
        raise Malformed(f"This call takes the arguments {', '.join(names)}.")
    for name, value in given.items():
        if not _is_usable(value):
            raise Malformed(f"{value!r} cannot be used as {name}; give another value.")
    return {name: build(hints[name], given[name]) for name in names}


def _is_usable(value: object) -> bool:
    """JSON can carry numbers that nothing can wait for, and text that no name can hold."""
    if isinstance(value, float):
        return not math.isnan(value)
    try:
        return not isinstance(value, str) or b"\0" not in os.fsencode(value)
    except UnicodeEncodeError:
        return False
