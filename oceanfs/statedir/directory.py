"""A state directory: one device's membership of one volume."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from oceanfs.api.mount_table import mounts
from oceanfs.errors import OceanError


class InUse(OceanError):
    """Another process has locked the state directory."""


class StateDirectory:
    """The paths of the files in a state directory, and the checks and the lock on it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.key_file = path / "device.key"
        self.settings_file = path / "config.toml"
        self.log_file = path / "daemon.log"
        self.crash_report = path / "crash.log"
        self.credentials_file = path / "archive.credentials"
        self.store, self.draft_store = path / "store", path / "store.new"
        """The draft is renamed to be the store only once the device is a member."""
        self.recovery_file = path / "recovery.key"
        """The founder keeps the volume's first recovery key here until it is exported."""
        self.mountpoint_file, self.last_mount = path / "mountpoint.json", path / "last-mount"
        """The first describes the device's own mountpoint. 0.1.0 left only its path, in the second."""
        self.held_files = path / "held"
        """This holds originals that were taken in from the mountpoint, while a program may still have them open."""
        self.kept_mount_file = path / "mount.json"
        """This says what a service is to mount."""
        self.workbench = path / "work"
        """This holds the files that resolvers work on."""
        self.token_file = path / "token"
        """This holds the token from the request to join by bundle until the answer."""
        self.fragments = path / "archive"
        """This holds the fragments of other members' archives."""

    def mountpoints(self) -> list[Path]:
        return [mounted.mountpoint for mounted in mounts() if mounted.state == self.path]

    def require_outside(self, path: str) -> None:
        """Refuses a path in the daemon's own mount or state, which it must not copy from or into."""
        if any(Path(path).is_relative_to(own) for own in (self.path, *self.mountpoints())):
            raise OceanError(f"{path!r} is inside this volume or its state directory; choose a place outside both.")

    def bookmark(self, source: str) -> Path:
        """Returns the file that says how far a recovery from this source had come when it was interrupted."""
        return self.draft_store / f"bookmark-{source}"

    def require_no_recovery(self) -> None:
        if any(self.draft_store.glob(self.bookmark("*").name)):
            raise OceanError(
                f"A recovery into {self.path} is unfinished; run the same `oceanfs-ctl recover` again, or delete "
                f"{self.draft_store} to give it up."
            )

    @property
    def has_volume(self) -> bool:
        return self.store.is_dir()

    def require_volume(self) -> None:
        if not self.has_volume:
            self.require_no_recovery()
            raise OceanError(
                f"There is no volume in {self.path}; make one with `oceanfs-ctl mount DIR`, or join one with "
                "`oceanfs-ctl join TOKEN`."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock is on the directory itself, and ends with its holder however that ends."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InUse(
                    f"Another oceanfsd is already using {self.path}; stop it with `oceanfs-ctl stop`, or choose "
                    "another directory with --state."
                ) from None
            yield
        finally:
            os.close(descriptor)


def write_private(path: Path, data: bytes) -> None:
    """Replaces a file whole and durably, readable by its owner alone. A symlink to it stays a symlink."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(path.name + ".new")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
