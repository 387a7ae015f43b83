"""Ends a daemon that no command could reach any more: its state directory or its socket has been deleted or moved."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from oceanfs.api.protocol import SOCKET_NAME
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.systemd_unit import NO_VOLUME_STATUS

log = logging.getLogger(__name__)

INTERVAL_S, ENDING_INTERVAL_S = 1.0, 0.02


class Watchdog:
    """A thread that checks every second that the state directory and the socket are still in place."""

    def __init__(self, state: StateDirectory, each_round: Callable[[], None]) -> None:
        self._state, self._each_round = state, each_round
        self._store = os.fstat(os.open(state.store, os.O_PATH))  # left open, so no other directory gets its inode

    def start(self) -> None:
        threading.Thread(target=self._run, name="watchdog", daemon=True).start()

    def _run(self) -> None:
        while True:
            time.sleep(INTERVAL_S)
            self._exit_if_replaced()
            if self._is_unreachable():
                break
            self._each_round()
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
