"""The extra work of a daemon that systemd runs: it takes over, brings back the mount, and says that it is ready."""

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from oceanfs.api.call import ControlClient, NotRunning
from oceanfs.api.lifecycle import Stop
from oceanfs.errors import OceanError, as_sentence
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.kept_mount import kept_mount
from oceanfs.statedir.lock import InUse

log = logging.getLogger(__name__)

TAKE_OVER_S = 60
RETRY_S = 0.1


@contextmanager
def taken_over(state: StateDirectory) -> Iterator[None]:
    """Locks the directory. A daemon that a command started first is stopped, or it would keep the service out."""
    deadline_s = time.monotonic() + TAKE_OVER_S
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(state.locked())
                break
            except InUse:
                if time.monotonic() > deadline_s:
                    raise
            with suppress(NotRunning):  # it is starting, or ending
                ControlClient(state.path).call(Stop())
            time.sleep(RETRY_S)
        yield


class ServiceStartup:
    """Brings back the kept mount, and then tells systemd that the service is ready."""

    def __init__(self, state: StateDirectory) -> None:
        self._state = state
        self._address = os.environ.pop("NOTIFY_SOCKET", "")  # resolvers and hooks are not to inherit it

    def announce(self) -> None:
        """Call this once calls are answered. It mounts as any client does, and so needs a thread of its own."""
        threading.Thread(target=self._mount_and_notify, name="readiness", daemon=True).start()

    def _mount_and_notify(self) -> None:
        try:
            if (mount := kept_mount(self._state)) is not None:
                mount.ask_of(ControlClient(self._state.path))
        except (OceanError, OSError) as refusal:  # replicating is still worth doing
            log.warning("not mounted: %s", as_sentence(refusal))
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.sendto(b"READY=1", "\0" + self._address[1:] if self._address[0] == "@" else self._address)
