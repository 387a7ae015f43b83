"""Serves the control socket: reads each request, runs its handler, and sends the result or the error."""

import logging
import os
import socket
from contextlib import suppress
from pathlib import Path
from typing import Any

import trio

from oceanfs.api.lifecycle import Stop
from oceanfs.api.protocol import (
    MAX_REQUEST_BYTES,
    SESSION_LINE,
    SOCKET_NAME,
    Request,
    StreamingRequest,
    from_line,
    peer_credentials,
    socket_address,
    to_line,
)
from oceanfs.commands.caller import Caller
from oceanfs.commands.handlers import Context, handle, load_handlers
from oceanfs.encoding.shapes import Malformed, build
from oceanfs.errors import OceanError, as_sentence
from oceanfs.runtime.signal import Signal

log = logging.getLogger(__name__)


LAST_CALLS_S = 2
_STOP_LINE = Stop().to_line()


class ControlServer:
    """Answers calls with the context that was last offered, and itself answers `Stop`."""

    def __init__(self, state: Path, parent: "ControlServer | None" = None) -> None:
        """A nested folder's server has a `parent`. `Stop` ends the whole daemon, whichever server it comes to."""
        self._state = state
        self._top: ControlServer = self if parent is None else parent._top
        self._requests: dict[str, type[Request[Any]]] = load_handlers() if parent is None else parent._requests
        self._context: Context | None = None
        self._running: set[trio.CancelScope] = set()
        self._changed = Signal()
        self._stoppers: list[socket.socket] = []
        self.stop_asked = trio.Event()

    def offer(self, context: Context) -> None:
        self._context = context
        self._changed.fire()

    async def withdraw(self) -> None:
        """Ends the calls that are running. New ones wait for the next offer."""
        self._context = None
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
                try:
                    await listener.bind(address)
                except OSError as error:  # some filesystems hold no sockets, and the error names no file
                    raise OSError(error.errno, error.strerror, str(path)) from None
            try:
                path.chmod(0o600)
                listener.listen()
                task_status.started()
                await trio.serve_listeners(self._serve, [trio.SocketListener(listener)])
            finally:
                with suppress(OSError):  # as on a disk that has turned read-only
                    path.unlink()

    def confirm_stop(self, failure: OceanError | None = None) -> None:
        """Answers those who asked the daemon to stop. Call it when everything is saved and closed, or cannot be."""
        answer = {"result": None} if failure is None else {"error": str(failure)}
        for stopper in self._stoppers:
            with stopper, suppress(OSError):
                stopper.send(to_line(format=Stop.FORMAT, **answer))

    async def _serve(self, stream: trio.SocketStream) -> None:
        if peer_credentials(stream.socket)[1] not in (0, os.getuid()):
            return
        with suppress(trio.BrokenResourceError):
            if (line := await _read_line(stream)) is None:
                return
            if line == SESSION_LINE:
                await self._serve_session(stream)
                return
            async with trio.open_nursery() as nursery:
                caller: Caller[Any] = Caller(stream)
                nursery.start_soon(caller.cancel_on_hang_up, nursery.cancel_scope)
                reply = await self._answer(line, caller)
                with suppress(trio.BrokenResourceError):
                    await stream.send_all(reply)
                nursery.cancel_scope.cancel()

    async def _serve_session(self, stream: trio.SocketStream) -> None:
        reply, caller = to_line(result=None), Caller[Any](stream)
        while True:
            await stream.send_all(reply)
            if (line := await _read_line(stream)) is None:
                return
            reply = await self._answer(line, caller, may_stream=False)

    async def _answer(self, line: bytes, caller: Caller[Any], *, may_stream: bool = True) -> bytes:
        try:
            if line == _STOP_LINE:
                self._top._stoppers.append(socket.socket(fileno=os.dup(caller.stream.socket.fileno())))
                self._top.stop_asked.set()
                await trio.sleep_forever()
            message = from_line(line)
            if (kind := self._requests.get(build(str, message.get("call")))) is None:
                raise Malformed("The running daemon does not know this command; stop it and start it again.")
            if issubclass(kind, StreamingRequest) and not may_stream:
                raise Malformed("That call needs a connection of its own.")
            return to_line(result=await self._invoke(kind.from_arguments(message.get("arguments", {})), caller))
        except (OceanError, OSError) as error:
            return to_line(error=as_sentence(error), kind=type(error).__name__)
        except Exception:
            log.exception("a command failed")
            return to_line(error=f"The daemon met an internal error; see {self._top._state / 'daemon.log'}.")

    async def _invoke(self, request: Request[Any], caller: Caller[Any]) -> object:
        while self._context is None:
            await self._changed.wait()
        self._running.add(scope := trio.CancelScope())
        try:
            with scope:
                return await handle(self._context, request, caller)
        finally:
            self._running.remove(scope)
            self._changed.fire()
        raise OceanError("This device's role changed meanwhile; see `oceanfs-ctl status`, and try again.")


async def _read_line(stream: trio.SocketStream) -> bytes | None:
    """Returns None if the client hangs up first, or sends too much."""
    line = b""
    while not line.endswith(b"\n"):
        more = await stream.receive_some()
        if not more or len(line := line + more) > MAX_REQUEST_BYTES:
            return None
    return line
