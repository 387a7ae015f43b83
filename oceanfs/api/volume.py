"""A volume for programs, with no mount. `Volume` and `AsyncVolume` differ only in how they wait."""

import functools
import inspect
import typing
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from oceanfs.api import operations
from oceanfs.api.arguments import AnyPath, At
from oceanfs.api.call import HostPath
from oceanfs.api.library_results import Event, Version
from oceanfs.api.mount_table import default_state
from oceanfs.api.operations import WatchCursor
from oceanfs.api.steps import Steps, run_blocking, run_in_trio

P = ParamSpec("P")
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])


class _VolumeBase:
    """A volume holds no connection, so there is nothing to close, and threads and tasks may share it."""

    def __init__(self, state: HostPath | None = None) -> None:
        self.state = default_state() if state is None else Path(state).expanduser().resolve()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.state)!r})"


def _as_method(operation: Callable[..., object], method: F) -> F:
    """Gives a method its operation's name, docstring and signature, for `help`."""
    signature = inspect.signature(operation)
    state, *others = signature.parameters.values()
    method.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[state.replace(name="self", annotation=state.empty), *others],
        return_annotation=typing.get_args(signature.return_annotation)[-1],
    )
    functools.update_wrapper(method, operation, ("__doc__",))
    method.__name__ = method.__qualname__ = operation.__name__.rstrip("_")
    return method


def _blocking(operation: Callable[Concatenate[Path, P], Steps[T]]) -> Callable[Concatenate[_VolumeBase, P], T]:
    def method(self: _VolumeBase, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return run_blocking(operation(self.state, *args, **kwargs))

    return _as_method(operation, method)


def _awaited(
    operation: Callable[Concatenate[Path, P], Steps[T]],
) -> Callable[Concatenate[_VolumeBase, P], Coroutine[Any, Any, T]]:
    async def method(self: _VolumeBase, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await run_in_trio(operation(self.state, *args, **kwargs))

    return _as_method(operation, method)


class Volume(_VolumeBase):
    """The committed versions of a volume, through one device's daemon."""

    version = _blocking(operations.version)
    stat = _blocking(operations.stat)
    list = _blocking(operations.list_)
    read = _blocking(operations.read)
    select = _blocking(operations.select)
    submit = _blocking(operations.submit)
    status = _blocking(operations.status)
    wait = _blocking(operations.wait)
    commit = _blocking(operations.commit)

    def watch(self, path: AnyPath = "", *, after: At = None) -> "Watch":
        """Returns each later version in turn, or with a `path` those that change something at or below it."""
        return Watch(run_blocking(WatchCursor.begin(self.state, path, after)))


class AsyncVolume(_VolumeBase):
    """A `Volume` for trio: every method is awaited, and can be cancelled."""

    version = _awaited(operations.version)
    stat = _awaited(operations.stat)
    list = _awaited(operations.list_)
    read = _awaited(operations.read)
    select = _awaited(operations.select)
    submit = _awaited(operations.submit)
    status = _awaited(operations.status)
    wait = _awaited(operations.wait)
    commit = _awaited(operations.commit)

    async def watch(self, path: AnyPath = "", *, after: At = None) -> "AsyncWatch":
        return AsyncWatch(await run_in_trio(WatchCursor.begin(self.state, path, after)))


class _WatchBase:
    def __init__(self, cursor: WatchCursor) -> None:
        self._cursor = cursor

    @property
    def version(self) -> Version:
        """Every event up to this version has been returned. Give it as `after` to resume."""
        return self._cursor.version


class Watch(_WatchBase):
    """An endless iterator of events. After any error it goes on from where it was."""

    def next(self, *, timeout_s: float | None = None) -> Event:
        return run_blocking(self._cursor.next(timeout_s))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        return self.next()


class AsyncWatch(_WatchBase):
    """A `Watch` for trio."""

    async def next(self, *, timeout_s: float | None = None) -> Event:
        return await run_in_trio(self._cursor.next(timeout_s))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event:
        return await self.next()


def open(state: HostPath | None = None) -> Volume:
    """Opens the volume of the device with this state directory. Default: `$OCEANFS_STATE`, or else the user's own."""
    return Volume(state)


def open_async(state: HostPath | None = None) -> AsyncVolume:
    """Does what `open` does, for trio code."""
    return AsyncVolume(state)
