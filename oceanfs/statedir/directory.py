"""A state directory: one device's membership of one volume."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from oceanfs.api.location import mounts
from oceanfs.errors import OceanError


class InUse(OceanError):
    pass


@dataclass(frozen=True, slots=True)
class StateDirectory:
    path: Path

    @property
    def key_file(self) -> Path:
        return self.path / "device.key"

    @property
    def recovery_file(self) -> Path:
        """The volume's first recovery key, on its founder, until that is exported."""
        return self.path / "recovery.key"

    @property
    def settings_file(self) -> Path:
        return self.path / "config.toml"

    @property
    def log_file(self) -> Path:
        return self.path / "daemon.log"

    @property
    def last_mount(self) -> Path:
        """Holds the latest mountpoint, so that paths under it keep their meaning while nothing is mounted."""
        return self.path / "last-mount"

    @property
    def kept_mount_file(self) -> Path:
        """What a service is to mount."""
        return self.path / "mount.json"

    @property
    def crash_report(self) -> Path:
        return self.path / "crash.log"

    @property
    def workbench(self) -> Path:
        """For the files that resolvers work on."""
        return self.path / "work"

    @property
    def token_file(self) -> Path:
        """Between asking to join by bundle, and the answer."""
        return self.path / "token"

    @property
    def credentials_file(self) -> Path:
        """For the archive's buckets."""
        return self.path / "archive.credentials"

    @property
    def fragments(self) -> Path:
        """Of other members' archives."""
        return self.path / "archive"

    def mountpoints(self) -> list[Path]:
        return [mounted.mountpoint for mounted in mounts() if mounted.state == self.path]

    def require_outside(self, host_path: str) -> None:
        """The daemon must not copy from or into its own mount or state."""
        if any(Path(host_path).is_relative_to(own) for own in (self.path, *self.mountpoints())):
            raise OceanError(
                f"{host_path!r} is inside this volume or its state directory; choose a place outside both."
            )

    @property
    def store(self) -> Path:
        """Appears, by a rename, only when the device is a member."""
        return self.path / "store"

    @property
    def draft_store(self) -> Path:
        return self.path / "store.new"

    def bookmark(self, source: str) -> Path:
        """Says how far a recovery from this source had come when it was interrupted."""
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
