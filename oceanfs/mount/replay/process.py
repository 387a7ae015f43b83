"""Starts the helper process when it is first needed, sends it calls, and replaces it if it dies or hangs."""

import errno
import marshal
import os
import secrets
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import trio

from oceanfs.filesystem.replay.script import Call, Names
from oceanfs.mount.replay import helper
from oceanfs.runtime.tasks import Pause

CALL_S = 5.0
"""A call that takes longer is stuck, as behind a request that holds its directory and waits for the network."""
ENDING_S = 1.0


class HelperFailed(Exception):
    """The helper could not start, died or hung, or cannot reach the mount."""


class HelperProcess:
    """The daemon's end of the helper."""

    def __init__(self, mountpoint: Path) -> None:
        self._mountpoint, self._calling = mountpoint, trio.Lock()
        self.callers: set[int] = set()
        """The threads, other than the helper, that have made requests."""
        self.token = secrets.randbits(62)
        """What `statfs` tells the helper, and nobody else, so that it knows this mount from any other."""
        self.processes: dict[int, trio.Process] = {}
        """The helpers that may still make a request, by pid. One that was killed stays until it has ended."""
        self._current: trio.Process | None = None
        self._pause = Pause()

    async def call(self, call: Call) -> tuple[int, Any]:
        """Returns the call's errno, which is 0 for success, and its result."""
        async with self._calling:
            await self._pause.until_free()
            return await self._call(call)

    async def _call(self, call: Call) -> tuple[int, Any]:
        process = self._current
        try:
            with trio.fail_after(CALL_S):
                if process is None or process.returncode is not None:
                    process = await self._start()
                assert process.stdin is not None and process.stdout is not None
                await process.stdin.send_all(helper.framed(call))
                code, result = await _receive(process.stdout)
        except trio.Cancelled:
            self._kill()  # Its answer would be taken for that of the next call.
            raise
        except (OSError, trio.TooSlowError, trio.BrokenResourceError, trio.ClosedResourceError) as error:
            self._kill()
            raise HelperFailed(str(error) or "it did not answer") from None
        if code in (errno.ENODEV, errno.ENOSYS):
            raise HelperFailed(f"it cannot reach the mount ({os.strerror(code)})")
        return code, result

    @asynccontextmanager
    async def stopped(self) -> AsyncIterator[None]:
        """Keeps the helper off the mount. A call that is under way fails, and the next waits."""
        with self._pause():
            await self.stop()
            yield

    async def stop(self) -> None:
        self._kill()
        with trio.move_on_after(ENDING_S):
            for process in list(self.processes.values()):
                await process.wait()
        self._forget_ended()

    async def _start(self) -> trio.Process:
        self._kill()
        command = [sys.executable, "-P", "-m", helper.__name__, str(self._mountpoint), str(self.token)]
        pipe = subprocess.PIPE
        process = await trio.lowlevel.open_process(command, stdin=pipe, stdout=pipe, cwd="/", start_new_session=True)
        self._current = self.processes[process.pid] = process
        self.callers.discard(process.pid)
        if not self._pause.is_free:
            raise BrokenPipeError("it was stopped")
        return process

    def _kill(self) -> None:
        if self._current is not None:
            self._current.kill()
        self._current = None
        self._forget_ended()

    def _forget_ended(self) -> None:
        for pid in [pid for pid, process in self.processes.items() if process.returncode is not None]:
            del self.processes[pid]


class FolderHelper:
    """The helper as one folder of the mount uses it, with paths from that folder's root."""

    def __init__(self, process: HelperProcess, place: Callable[[], Names | None]) -> None:
        self.process, self._place = process, place

    async def call(self, call: Call) -> tuple[int, Any]:
        above = self._place()
        if above is None and any(isinstance(each, tuple) for each in call):
            return errno.ENOENT, None
        return await self.process.call(tuple((*(above or ()), *at) if isinstance(at, tuple) else at for at in call))

    async def insist(self, call: Call) -> tuple[int, Any]:
        """Makes a call that may be repeated, and gives it to a new helper if this one fails."""
        with suppress(HelperFailed):
            return await self.call(call)
        return await self.call(call)


async def _receive(stream: trio.abc.ReceiveStream) -> Any:
    data, start = bytearray(), helper.LENGTH_BYTES
    while len(data) < start or len(data) < start + int.from_bytes(data[:start]):
        if not (more := await stream.receive_some()):
            raise BrokenPipeError("it ended")
        data += more
    return marshal.loads(data[start:])
