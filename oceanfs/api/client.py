"""Talks to one device's daemon."""

import os
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

from oceanfs.api.location import default_state
from oceanfs.api.protocol import from_line, socket_address, to_line
from oceanfs.api.results import (
    BundleApplied,
    BundleMade,
    Change,
    Collected,
    Conflict,
    Copied,
    DiffPage,
    Evicted,
    FsckReport,
    LogEntry,
    LogPage,
    Retention,
    Snapshot,
    Status,
)
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError

T = TypeVar("T")
HostPath = str | os.PathLike[str]


class NotRunning(OceanError):
    pass


class Client:
    """Every method raises `OceanError` with a sentence for the user. A `path` is from the volume's root."""

    def __init__(self, state: HostPath | None = None) -> None:
        self.state = default_state() if state is None else Path(state).resolve()

    def is_running(self) -> bool:
        try:
            self._connect().close()
        except NotRunning:
            return False
        return True

    def status(self) -> Status:
        return self._call(Status, "status")

    def sync(self, path: str | None = None, timeout_s: float | None = None) -> int:
        """Waits until this device and the volume agree, and returns the version."""
        return self._call(int, "sync", path=path, timeout_s=timeout_s)

    def mount(self, mountpoint: HostPath, *, allow_other: bool = False, read_only: bool = False) -> None:
        self._send("mount", mountpoint=os.path.realpath(mountpoint), allow_other=allow_other, read_only=read_only)

    def unmount(self) -> bool:
        """Whether anything was mounted."""
        return self._call(bool, "unmount")

    def stop(self) -> None:
        """Returns when the daemon has saved everything and let go of the state directory."""
        self._send("stop")

    def invite(
        self,
        role: str = "writer",
        *,
        voter: bool | None = None,
        address: str | None = None,
        dial: str | None = None,
        expires_s: float = 3600,
    ) -> str:
        return self._call(str, "invite", role=role, voter=voter, address=address, dial=dial, expires_s=expires_s)

    def configure(self, key: str, values: tuple[str, ...]) -> None:
        """Changes a setting, now and in the file. No values means the default."""
        self._send("configure", key=key, values=values)

    def log(self, path: str = "") -> Iterator[LogEntry]:
        """The versions that changed anything at or below `path`, newest first."""
        page = self._call(LogPage, "log", path=path, version=None)
        yield from page.entries
        while page.next_version is not None:
            page = self._call(LogPage, "log", path=path, version=page.next_version)
            yield from page.entries

    def diff(self, old: str, new: str | None = None, path: str = "") -> tuple[Change, ...]:
        """Between two WHENs, or from one to the present."""
        pages = [self._call(DiffPage, "diff", old=old, new=new, path=path, cursor=None)]
        while pages[-1].cursor is not None:
            pages.append(self._call(DiffPage, "diff", old=old, new=new, path=path, cursor=pages[-1].cursor))
        changes = (change for page in pages for change in page.changes)
        return tuple(sorted(changes, key=lambda change: (change.path, change.change != "removed")))

    def restore(self, path: str, when: str) -> bool:
        """Whether that changed anything."""
        return self._call(bool, "restore", path=path, when=when)

    def create_snapshot(self, name: str, when: str | None = None) -> Snapshot:
        return self._call(Snapshot, "create_snapshot", name=name, when=when)

    def delete_snapshot(self, name: str) -> None:
        self._send("delete_snapshot", name=name)

    def snapshots(self) -> tuple[Snapshot, ...]:
        return self._call(tuple[Snapshot, ...], "snapshots")

    def conflicts(self) -> tuple[Conflict, ...]:
        return self._call(tuple[Conflict, ...], "conflicts")

    def resolve(self, path: str, *, keep_copy: bool) -> None:
        self._send("resolve", path=path, keep_copy=keep_copy)

    def import_tree(self, source: HostPath, path: str = "") -> Copied:
        return self._call(Copied, "import_tree", source=os.path.realpath(source), path=path)

    def export_tree(self, path: str, destination: HostPath, when: str | None = None) -> Copied:
        return self._call(Copied, "export_tree", path=path, destination=os.path.realpath(destination), when=when)

    def pin(self, path: str) -> None:
        """Keeps a path whole on a lazy device. Returns once it is here."""
        self._send("pin", path=path)

    def unpin(self, path: str) -> None:
        self._send("unpin", path=path)

    def pins(self) -> tuple[str, ...]:
        return self._call(tuple[str, ...], "pins")

    def evict(self, path: str) -> Evicted:
        return self._call(Evicted, "evict", path=path)

    def create_bundle(self, file: HostPath, recipient: str | None = None) -> BundleMade:
        return self._call(BundleMade, "create_bundle", file=os.path.realpath(file), recipient=recipient)

    def apply_bundle(self, file: HostPath) -> BundleApplied:
        return self._call(BundleApplied, "apply_bundle", file=os.path.realpath(file))

    def fsck(self, *, repair: bool = False) -> FsckReport:
        return self._call(FsckReport, "fsck", repair=repair)

    def gc(self, *, force: bool = False) -> Collected:
        return self._call(Collected, "gc", force=force)

    def retention(self) -> Retention:
        return self._call(Retention, "retention")

    def drop_history(self) -> Retention:
        """For the whole volume, and for good. Returns once that has committed; `gc` then frees the space at once."""
        return self._call(Retention, "drop_history")

    def resume_voting(self) -> bool:
        """For a copied device that has forgotten nothing. Returns whether it was abstaining."""
        return self._call(bool, "resume_voting")

    def _call(self, shape: type[T], call: str, **arguments: object) -> T:
        return build(shape, self._send(call, **arguments))

    def _send(self, call: str, **arguments: object) -> object:
        with self._connect() as connection, connection.makefile("rb") as replies:
            try:
                connection.sendall(to_line(call=call, arguments=arguments))
                line = replies.readline()
            except ConnectionError:
                line = b""
        if not line.endswith(b"\n"):
            raise NotRunning(f"The daemon ended before it answered; see {self.state / 'daemon.log'}.")
        reply = from_line(line)
        if "error" in reply:
            raise OceanError(reply["error"])
        return reply.get("result")

    def _connect(self) -> socket.socket:
        connection = socket.socket(socket.AF_UNIX)
        try:
            with socket_address(self.state) as address:
                connection.connect(address)
        except OSError as error:
            connection.close()
            if isinstance(error, PermissionError):
                raise OceanError(f"{self.state} belongs to another user; run the command as that user.") from None
            raise NotRunning(
                f"No daemon is running for {self.state}; run `oceanfs-ctl start` or `oceanfs-ctl mount DIR`."
            ) from None
        return connection
