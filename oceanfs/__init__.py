"""OceanFS: a shared folder that acts as a real disk, works offline, keeps every version and trusts no server.

import oceanfs

volume = oceanfs.open()
volume.commit(oceanfs.always().write("hello.txt", b"Hello"))
print(volume.read("hello.txt").data)

`open` is for files, and `Client` for managing a device.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from oceanfs.errors import (
    Expired,
    Invalid,
    NoSuchVersion,
    NotAllowed,
    NotFound,
    NotLocal,
    OceanError,
    TimedOut,
    TooLarge,
    WrongKind,
)

if TYPE_CHECKING:
    from oceanfs.api.alternatives import Alternative, absent, always, equals, exists, unchanged, version_is, when
    from oceanfs.api.arguments import Range
    from oceanfs.api.call import NotRunning
    from oceanfs.api.client import Client
    from oceanfs.api.history import Change
    from oceanfs.api.library_results import Aborted, Event, Listing, Outcome, Reading, Stat, Undecided, Version
    from oceanfs.api.volume import AsyncVolume, AsyncWatch, Volume, Watch, open, open_async
    from oceanfs.volume.transaction import Condition
    from oceanfs.volume.where import Where
else:
    # Every command and the daemon import this package, and should not pay for the library.
    _HOMES = ("api.call", "api.library_results", "api.arguments", "api.alternatives", "api.volume", "api.client")

    def __getattr__(name: str) -> object:
        for home in _HOMES if name in __all__ else ():
            if (found := getattr(import_module(f"oceanfs.{home}"), name, None)) is not None:
                globals()[name] = found
                return found
        raise AttributeError(f"module 'oceanfs' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Aborted",
    "Alternative",
    "AsyncVolume",
    "AsyncWatch",
    "Change",
    "Client",
    "Condition",
    "Event",
    "Expired",
    "Invalid",
    "Listing",
    "NoSuchVersion",
    "NotAllowed",
    "NotFound",
    "NotLocal",
    "NotRunning",
    "OceanError",
    "Outcome",
    "Range",
    "Reading",
    "Stat",
    "TimedOut",
    "TooLarge",
    "Undecided",
    "Version",
    "Volume",
    "Watch",
    "Where",
    "WrongKind",
    "absent",
    "always",
    "equals",
    "exists",
    "open",
    "open_async",
    "unchanged",
    "version_is",
    "when",
]
