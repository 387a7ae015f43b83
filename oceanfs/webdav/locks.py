"""WebDAV's locks. wsgidav decides which exclude which, and one on a file is also the volume's `flock` on it."""

import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

from wsgidav.lock_man.lock_manager import LockManager, generate_lock_token
from wsgidav.util import is_child_uri

from oceanfs.api.by_path import LockPath
from oceanfs.api.call import Call
from oceanfs.api.steps import run_blocking
from oceanfs.errors import NoRoom, OceanError, PreconditionFailed, TooLarge
from oceanfs.webdav.served_folder import ServedFolder
from oceanfs.webdav.urls import path_in

MAX_LOCKS = 256
MAX_LOCK_S = 3600
"""A client that has gone keeps the other devices out for no longer than this."""
MAX_OWNER_BYTES = 4096
EXPIRY_CHECK_S = 0.5

DavLock = dict[str, Any]
"""wsgidav's record of a lock."""


class _LockStore:
    """The storage that wsgidav's manager asks for. With each lock it keeps the call that holds the volume's."""

    def __init__(self) -> None:
        self._changing = threading.Lock()
        self._locks: dict[str, DavLock] = {}
        self._calls: dict[str, ExitStack] = {}

    def __len__(self) -> int:
        return len(self._locks)

    def open(self) -> None:
        threading.Thread(target=self._expire, daemon=True).start()

    def close(self) -> None:
        pass

    def get(self, token: str) -> DavLock | None:
        return self._locks.get(token)

    def create(self, path: str, lock: DavLock) -> None:
        with self._changing:
            if len(self._locks) >= MAX_LOCKS:
                raise NoRoom(f"{MAX_LOCKS} paths are locked already; unlock some.")
            lock["token"] = generate_lock_token()
            self._locks[lock["token"]] = _renewed(lock, lock["timeout"])

    def attach(self, token: str, call: ExitStack) -> None:
        with self._changing:
            if token in self._locks:
                self._calls[token] = call.pop_all()

    def refresh(self, token: str, *, timeout: float) -> DavLock:
        if (lock := self.get(token)) is None:
            raise PreconditionFailed("That lock has expired; take it again.")
        return _renewed(lock, timeout)

    def delete(self, token: str) -> None:
        with self._changing:
            self._locks.pop(token, None)
            call = self._calls.pop(token, None)
        if call is not None:
            call.close()

    def get_lock_list(
        self, path: str, *, include_root: bool, include_children: bool, token_only: bool
    ) -> list[DavLock]:
        assert not token_only

        def is_wanted(root: str) -> bool:
            return include_root if root == path else include_children and is_child_uri(path, root)

        path = "/" + path.strip("/")
        return [lock for lock in self._all() if is_wanted(lock["root"])]

    def _all(self) -> list[DavLock]:
        with self._changing:
            return list(self._locks.values())

    def _expire(self) -> None:
        while True:
            time.sleep(EXPIRY_CHECK_S)
            for lock in self._all():
                if lock["expire"] <= time.time():
                    self.delete(lock["token"])


def _renewed(lock: DavLock, timeout_s: float) -> DavLock:
    timeout_s = MAX_LOCK_S if timeout_s < 0 else min(timeout_s, MAX_LOCK_S)
    lock.update(timeout=timeout_s, expire=time.time() + timeout_s)
    return lock


class DavLocks(LockManager):  # type: ignore[misc]
    """The locks of one folder. One on a directory binds only this server's clients."""

    def __init__(self, folder: ServedFolder) -> None:
        self._folder, self._store = folder, _LockStore()
        super().__init__(self._store)

    @property
    def are_any(self) -> bool:
        return len(self._store) > 0

    def acquire(self, *, url: str, **details: Any) -> DavLock:
        if len(details["lock_owner"]) > MAX_OWNER_BYTES:
            raise TooLarge(f"A lock's owner may take {MAX_OWNER_BYTES:,} bytes.")
        lock: DavLock = super().acquire(url=url, **details)
        if not url.endswith("/"):
            with ExitStack() as unless_held, ExitStack() as held:
                unless_held.callback(self.release, lock["token"])
                call = held.enter_context(self._folder.calling(LockPath(path_in(url), lock["scope"] == "exclusive")))
                run_blocking(call.item())
                held.callback(_let_go, call)
                self._store.attach(lock["token"], held)
                unless_held.pop_all()
        return lock


def _let_go(call: Call[LockPath]) -> None:
    """Returns once the daemon has released the lock."""
    call.hang_up()
    with suppress(OceanError):
        run_blocking(call.reply())
