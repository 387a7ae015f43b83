"""The daemon that a request goes to. Nothing else in the server knows which that is."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from oceanfs.api.by_path import ListPath, LookUpPath, PathEntry, PathLookup
from oceanfs.api.call import Call, ControlSession, NotRunning
from oceanfs.api.protocol import Request, Result
from oceanfs.api.steps import run_blocking
from oceanfs.errors import OceanError, WrongKind

Q = TypeVar("Q", bound=Request[Any])


class ServedFolder:
    """Makes control calls to one device's daemon, from any thread."""

    def __init__(self, state: Path) -> None:
        self._state = state
        self._idle: list[ControlSession] = []

    def call(self, request: Request[Result]) -> Result:
        session = self._session()
        try:
            result = session.call(request)
        except OceanError as error:
            self._idle += [session] * (not isinstance(error, NotRunning))
            raise
        self._idle.append(session)
        return result

    def _session(self) -> ControlSession:
        """Another folder's daemon may have been restarted since a session was last used."""
        with suppress(IndexError):
            while not (session := self._idle.pop()).is_open():
                pass
            return session
        return ControlSession(self._state)

    @contextmanager
    def calling(self, request: Q) -> Iterator[Call[Q]]:
        """Begins a call that streams. Leaving the block ends it, and the daemon then drops what is unfinished."""
        with closing(Call(self._state, request)) as call:
            run_blocking(call.begin())
            yield call

    def look_up(self, path: str) -> PathLookup | None:
        """Returns None if the path's directory does not exist."""
        try:
            return self.call(LookUpPath(path))
        except WrongKind:
            return None

    def batches(self, path: str, link: str | None = None) -> Iterator[tuple[PathEntry, ...]]:
        with self.calling(request := ListPath(path, link)) as call:
            while "item" in (reply := run_blocking(call.reply())):
                yield request.read_item(reply["item"])
