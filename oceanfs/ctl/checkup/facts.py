"""Gathers what the checks share, with one call to the daemon."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, TypeVar

from oceanfs.api.archive import GetCheckedStatus
from oceanfs.api.call import ControlClient, NotRunning
from oceanfs.api.status import Status
from oceanfs.errors import OceanError
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import KeptMount, kept_mount

T = TypeVar("T")

PATIENCE_S = 10


def with_timeout(question: Callable[[], T]) -> T:
    """Raises an error if the daemon or its mount hangs. That is a finding, and must not hang `doctor` too."""
    answer: Future[T] = Future()

    def ask() -> None:
        try:
            answer.set_result(question())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()
    try:
        return answer.result(PATIENCE_S)
    except TimeoutError:
        raise OceanError(
            f"The daemon has not answered in {PATIENCE_S} s; see daemon.log in the state directory, and if this "
            "lasts, kill the daemon and mount again."
        ) from None


@dataclass(frozen=True, slots=True)
class DeviceFacts:
    """A device's state directory and kept mount, and its status if the daemon answers."""

    state: StateDirectory
    has_volume: bool
    mount: KeptMount | None
    status: Status | None
    status_error: OceanError | None
    """Why there is no status, unless that is only because no daemon runs."""

    @classmethod
    def gather(cls, state: StateDirectory) -> Self:
        mount = status = status_error = None
        with suppress(OceanError, OSError):
            mount = kept_mount(state)
        try:
            status = with_timeout(lambda: ControlClient(state.path).call(GetCheckedStatus()))
        except OceanError as error:
            status_error = None if isinstance(error, NotRunning) else error
        return cls(state, os.path.isdir(state.store), mount, status, status_error)

    @property
    def is_another_users(self) -> bool:
        """Whether the device belongs to another user than the one who runs this, as under sudo."""
        return self.has_volume and self.state.store.stat().st_uid != os.geteuid()

    @property
    def client(self) -> ControlClient:
        return ControlClient(self.state.path)
