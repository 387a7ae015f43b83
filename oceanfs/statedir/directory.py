"""A state directory: one device's membership of one volume."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from oceanfs.api.mount_table import mounts
from oceanfs.errors import OceanError
from oceanfs.statedir.lock import locked_on_all_hosts, remove_lock_files
from oceanfs.syscalls import is_on_read_only_disk, sync_directory

NESTED, NESTED_DIGITS = "nested", 16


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
        self.name_index = path / "names.db"
        """This is worked out from the store, and can be deleted."""
        self.webdav_file, self.links_file = path / "webdav.json", path / "links.json"
        """The first has the WebDAV server's settings and password, and the second the links that it serves."""
        self.webdav_certificate, self.webdav_key = path / "webdav.crt", path / "webdav.key"
        self.volume_file, self.port_file = path / "volume.id", path / "port"
        """The second has the port of a folder that is not the user's first."""
        self.place_file = path / "place.json"
        """This says where a nested folder was last shown in its parent."""
        self.relay_note_file = path / "relay-note.json"
        self.fragments = path / "archive"
        """This holds the fragments of other members' archives."""

    def nested(self, volume: bytes) -> "StateDirectory":
        """Returns the state directory of a folder that is nested in this one. Its daemon is this one's."""
        return StateDirectory(self.path / NESTED / volume.hex()[:NESTED_DIGITS])

    def nested_states(self) -> list["StateDirectory"]:
        """Lists the folders directly inside this one that this device has made or joined."""
        found = map(StateDirectory, sorted((self.path / NESTED).glob("[0-9a-f]" * NESTED_DIGITS)))
        return [each for each in found if each.has_volume]

    @property
    def parent(self) -> "StateDirectory | None":
        """The folder that this one is nested in."""
        above = StateDirectory(self.path.parent.parent)
        is_placed_so = self.path.parent.name == NESTED and self.path.match("[0-9a-f]" * NESTED_DIGITS)
        return above if is_placed_so and above.has_volume else None

    @property
    def top(self) -> "StateDirectory":
        """The folder whose daemon and mount serve this one, which is this one unless it is nested."""
        return self if (parent := self.parent) is None else parent.top

    def mountpoints(self) -> list[Path]:
        """Lists where this folder has a mount of its own, which a nested one never has."""
        return [mounted.mountpoint for mounted in mounts() if mounted.state == self.path]

    def own_places(self) -> list[Path]:
        """Lists the state directory and the mounts of this folder's daemon, which that must never read or write."""
        return [self.top.path, *self.top.mountpoints()]

    def require_outside(self, path: str) -> None:
        """Refuses a path in the daemon's own mount or state, which it must not copy from or into."""
        if any(Path(path).is_relative_to(own) for own in self.own_places()):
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

    def require_writable_disk(self) -> None:
        if is_on_read_only_disk(self.path):
            raise OceanError(
                f"{self.path} is on a read-only disk; repair the disk, or `cp -a` the directory to another and name "
                "the copy with --state."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps every other process out, on any host. A directory that is left with no volume keeps no trace."""
        with locked_on_all_hosts(self.path):
            try:
                yield
            finally:
                if not self.has_volume:
                    with suppress(OSError):
                        remove_lock_files(self.path)


def write_private(path: Path, data: bytes) -> None:
    """Replaces a file whole and durably, readable by its owner alone. A symlink to it stays a symlink."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(path.name + ".new")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_directory(path.parent)


def remove_durably(path: Path) -> None:
    """Removes a file, if it is there, so that no power cut brings it back."""
    with suppress(FileNotFoundError):
        path.unlink()
        sync_directory(path.parent)


def is_folder(state: Path) -> bool:
    """Whether a state directory has a volume. Unlike `has_volume`, this says no if it cannot be looked into."""
    return os.path.isdir(StateDirectory(state).store)


def make_durably(directory: Path, mode: int = 0o777) -> list[Path]:
    """Makes a directory and its parents, so that no power cut takes them. Returns the new ones, the deepest first."""
    made = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(mode=mode, parents=True, exist_ok=True)
    for path in made:
        sync_directory(path.parent)
    return made
