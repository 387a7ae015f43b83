"""Connects each request to the function that handles it, and defines the context that those functions are given."""

import importlib
import pkgutil
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, TypeVar, cast, overload

import trio

import oceanfs.commands
from oceanfs.api.protocol import Item, Request, Result, StreamingRequest
from oceanfs.api.status import Caution
from oceanfs.commands.caller import Caller
from oceanfs.commands.daemon_mount import DaemonMount
from oceanfs.device import Device
from oceanfs.errors import OceanError
from oceanfs.history.roster import Aguid
from oceanfs.net.address import Address
from oceanfs.runtime.signal import Signal
from oceanfs.statedir.directory import StateDirectory

T = TypeVar("T")
Q = TypeVar("Q")
Q_co = TypeVar("Q_co", covariant=True)
Result_co = TypeVar("Result_co", covariant=True)
Item_co = TypeVar("Item_co", covariant=True)


class MetricsServer(Protocol):
    """The daemon's port for metrics, as far as settings and `status` concern it."""

    @property
    def cautions(self) -> Iterator[Caution]: ...

    async def move_to(self, address: Address | None, *, insist: bool = False) -> None: ...


class NestedContexts:
    """The folders that run inside one folder. The daemon starts each that has a store."""

    def __init__(self) -> None:
        self.running: dict[Aguid, Context] = {}
        self.failures: dict[Path, str] = {}
        """For the state directory of each one that could not be started, the reason."""
        self.searches = 0
        self.changed = Signal()

    async def start(self, volume: Aguid, state: StateDirectory) -> "Context":
        """Has the daemon run a nested folder that has just been made or joined, and waits until it does."""
        self.searches += 1
        self.changed.fire()
        return await self.until_running(volume, state)

    async def until_running(self, volume: Aguid, state: StateDirectory) -> "Context":
        """Raises the reason if the folder cannot be started."""
        await self.changed.until(lambda: volume in self.running or state.path in self.failures)
        if volume not in self.running:
            raise OceanError(self.failures[state.path])
        return self.running[volume]


@dataclass(frozen=True, slots=True)
class Context:
    """What every handler is given. The daemon makes a new one when the device gains or loses the volume's key."""

    device: Device
    state: StateDirectory
    mount: DaemonMount
    metrics: MetricsServer
    nursery: trio.Nursery
    """Runs work that outlives its call."""
    parent: "Context | None" = None
    """The folder that this one is nested in."""
    nested: NestedContexts = field(default_factory=NestedContexts)
    locks: defaultdict[type, trio.Lock] = field(default_factory=lambda: defaultdict(trio.Lock))
    """A lock for each kind of request, for a handler that takes one call at a time."""
    _instances: dict[object, object] = field(default_factory=dict)

    def instance(self, make: Callable[[], T]) -> T:
        """Returns this context's one result of `make`, in which handlers keep state from one call to the next."""
        if make not in self._instances:
            self._instances[make] = make()
        return cast(T, self._instances[make])

    def part(self, make: Callable[["Context"], T]) -> T:
        """Does the same for something that is made from the context."""
        if make not in self._instances:
            self._instances[make] = make(self)
        return cast(T, self._instances[make])


Handler = Callable[[Context, Q], Awaitable[Result]]
StreamingHandler = Callable[[Context, Q, Caller[Item]], Awaitable[Result]]


class _RequestClass(Protocol[Q_co, Result_co]):
    """Lets mypy read both the request's type and its result's off a class, which no bound on a `TypeVar` can do."""

    def from_arguments(self, given: object) -> Q_co: ...
    def read_result(self, request: Any, plain: object, /) -> Result_co: ...


class _StreamingRequestClass(_RequestClass[Q_co, Result_co], Protocol[Q_co, Result_co, Item_co]):
    """Does the same for the type of the items too."""

    def read_item(self, request: Any, plain: object, /) -> Item_co: ...


_HANDLERS: dict[type[Request[Any]], Callable[..., Awaitable[object]]] = {}


@overload
def handles(  # type: ignore[overload-overlap]
    kind: _StreamingRequestClass[Q, Result, Item],
) -> Callable[[StreamingHandler[Q, Item, Result]], StreamingHandler[Q, Item, Result]]: ...
@overload
def handles(kind: _RequestClass[Q, Result]) -> Callable[[Handler[Q, Result]], Handler[Q, Result]]: ...
def handles(kind: Any) -> Any:
    """Registers the handler of a request. mypy rejects one whose request, result or item type is not that of `kind`."""

    def register(handler: Callable[..., Awaitable[object]]) -> object:
        assert all(each.WIRE_NAME != kind.WIRE_NAME for each in _HANDLERS), f"{kind.__name__} has two handlers"
        _HANDLERS[kind] = handler
        return handler

    return register


def load_handlers() -> dict[str, type[Request[Any]]]:
    """Imports every module of `oceanfs.commands`, and returns the requests that they handle, by wire name."""
    for module in pkgutil.walk_packages(oceanfs.commands.__path__, "oceanfs.commands."):
        importlib.import_module(module.name)
    return {kind.WIRE_NAME: kind for kind in _HANDLERS}


async def handle(context: Context, request: Request[Any], caller: Caller[Any]) -> object:
    callers = [caller] if isinstance(request, StreamingRequest) else []
    return await _HANDLERS[type(request)](context, request, *callers)
