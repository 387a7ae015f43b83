"""Ends a daemon that no command could reach any more: its state directory or its socket has been deleted or moved."""

import logging
import os
import select
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from oceanfs import syscalls
from oceanfs.api.protocol import SOCKET_NAME
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.lock import is_shareable
from oceanfs.statedir.systemd_unit import NO_VOLUME_STATUS

log = logging.getLogger(__name__)

INTERVAL_S, ENDING_INTERVAL_S = 1.0, 0.02
QUIET_INTERVAL_S = 15
"""For whatever the kernel does not tell of."""


class PathChanges:
    """Waits for a sign that a directory has moved or changed, or that the mounts have."""

    def __init__(self, directory: Path) -> None:
        self._inotify: int | None = None
        self._poll = select.poll()
        with suppress(OSError), ExitStack() as opened:
            if is_shareable(directory):  # inotify knows nothing of other hosts' changes
                return
            opened.callback(os.close, inotify := syscalls.inotify_init())
            opened.callback(os.close, mounts := os.open("/proc/self/mounts", os.O_RDONLY))
            changes = syscalls.IN_MODIFY | syscalls.IN_MOVE | syscalls.IN_DELETE | syscalls.IN_DELETE_SELF
            syscalls.inotify_add_watch(inotify, directory, changes | syscalls.IN_MOVE_SELF)
            for parent in directory.parents:
                syscalls.inotify_add_watch(inotify, parent, syscalls.IN_MOVE_SELF)
            self._poll.register(inotify, select.POLLIN)
            self._poll.register(mounts, select.POLLPRI)
            self._inotify, self._opened = inotify, opened.pop_all()

    def wait(self) -> bool:
        """Returns whether there was a sign. It does not wait where none can come, as with no inotify instance left."""
        if self._inotify is None or not self._poll.poll(QUIET_INTERVAL_S * 1000):
            return False
        with suppress(BlockingIOError):
            while os.read(self._inotify, 1 << 16):
                pass
        return True

    def close(self) -> None:
        if self._inotify is not None:
            self._opened.close()


class Watchdog:
    """A thread that checks that the state directory and the socket are in place, within a second of any change."""

    def __init__(self, state: StateDirectory, each_round: Callable[[], None]) -> None:
        self._state, self._each_round = state, each_round
        self._store = os.fstat(os.open(state.store, os.O_PATH))  # left open, so no other directory gets its inode

    def start(self) -> None:
        threading.Thread(target=self._run, name="watchdog", daemon=True).start()

    def _run(self) -> None:
        changes = PathChanges(self._state.path)
        while True:
            time.sleep(INTERVAL_S)
            self._exit_if_replaced()
            if self._is_unreachable():
                break
            self._each_round()
            changes.wait()
        log.info("the control socket in %s is gone, so the daemon ends", self._state.path)
        os.kill(os.getpid(), signal.SIGTERM)
        while True:
            time.sleep(ENDING_INTERVAL_S)
            self._exit_if_replaced()

    def _is_unreachable(self) -> bool:
        try:
            os.stat(self._state.path / SOCKET_NAME)
        except OSError as error:  # other errors may pass, as on a disk that is slow to wake
            return isinstance(error, FileNotFoundError | NotADirectoryError)
        return False

    def _exit_if_replaced(self) -> None:
        """Exits at once if the store was replaced. An orderly end writes by path, and would damage another device."""
        with suppress(OSError):
            if not os.path.samestat(os.stat(self._state.store), self._store):
                os._exit(NO_VOLUME_STATUS)
