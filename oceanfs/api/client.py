"""Talks to one device's daemon."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from oceanfs.api.archive_results import ArchiveStatus, Offloaded
from oceanfs.api.exchange import BlockingCall, is_running
from oceanfs.api.location import default_state
from oceanfs.api.results import (
    BundleApplied,
    BundleMade,
    Change,
    Collected,
    Conflict,
    Copied,
    DiffPage,
    Evicted,
    Forecast,
    FsckReport,
    Granted,
    Imported,
    LogEntry,
    LogPage,
    MergedFile,
    Placement,
    Retention,
    Snapshot,
    Status,
    UpdateStatus,
    VolumeSettings,
)
from oceanfs.encoding.shapes import build
from oceanfs.errors import OceanError, as_sentence

T = TypeVar("T")
HostPath = str | os.PathLike[str]

MAX_KEY_FILE_BYTES = 64 << 10


def _saved_key(key: HostPath | bytes) -> str:
    if isinstance(key, bytes):
        return key[:MAX_KEY_FILE_BYTES].hex()
    try:
        with open(key, "rb") as file:
            return file.read(MAX_KEY_FILE_BYTES).hex()
    except OSError as error:
        raise OceanError(as_sentence(error)) from None


class Client:
    """Every method raises `OceanError` with a sentence for the user. A `path` is from the volume's root."""

    def __init__(self, state: HostPath | None = None) -> None:
        self.state = default_state() if state is None else Path(state).resolve()

    def is_running(self) -> bool:
        return is_running(self.state)

    def status(self) -> Status:
        return self._call(Status, "status")

    def sync(self, path: str | None = None, timeout_s: float | None = None) -> int:
        """Waits until this device and the volume agree, and returns the version."""
        return self._call(int, "sync", path=path, timeout_s=timeout_s)

    def mount(
        self, mountpoint: HostPath, *, allow_other: bool = False, read_only: bool = False, strict: bool = False
    ) -> None:
        path = os.path.realpath(mountpoint)
        self._send("mount", mountpoint=path, allow_other=allow_other, read_only=read_only, strict=strict)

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

    def set_member(self, device: str, *, role: str | None = None, voter: bool | None = None) -> bool:
        """False if it was that already."""
        return self._call(bool, "set_member", name=device, role=role, voter=voter)

    def revoke(self, device: str, *, with_keys: bool = False) -> None:
        self._send("revoke", name=device, with_keys=with_keys)

    def retire(self, timeout_s: float = 60) -> str:
        """Unmounts and leaves. Returns the name of a device that holds this one's work."""
        return self._call(str, "retire", timeout_s=timeout_s)

    def give_weight(self, device: str, share: float, *, unmet: bool = False) -> bool:
        """`share` is of the whole volume, up to 1. Returns whether a version has recorded it yet."""
        return self._call(bool, "give_weight", name=device, share=share, unmet=unmet)

    def proxy(self, device: str, *, unmet: bool = False) -> bool:
        """Lends all this device's weight. Returns whether a version has recorded that yet."""
        return self._call(bool, "proxy", name=device, unmet=unmet)

    def proxy_for(self, device: str, absent: str, *, unmet: bool = False) -> None:
        self._send("proxy_for", name=device, absent=absent, unmet=unmet)

    def unproxy(self) -> bool:
        """Whether anything was lent."""
        return self._call(bool, "unproxy")

    def export_key(self, file: HostPath) -> None:
        self._send("export_key", file=os.path.realpath(file))

    def recovery_risks(self, key: HostPath | bytes, *, force: bool = False) -> tuple[str, ...]:
        """Makes the checks that `recover` does, and changes nothing."""
        return self._call(tuple[str, ...], "recovery_risks", saved=_saved_key(key), force=force)

    def recover(self, key: HostPath | bytes, *, force: bool = False) -> int:
        """`key` is a file, or its content. Returns the new generation."""
        return self._call(int, "recover", saved=_saved_key(key), force=force)

    def last_update(self) -> str | None:
        """Publishes what has been written here, and returns the id of this device's last update."""
        id = self._send("last_update")
        return None if id is None else str(id)

    def pending_updates(self) -> tuple[UpdateStatus, ...]:
        return self._call(tuple[UpdateStatus, ...], "pending_updates")

    def update_status(self, id: str, *, wait: bool = False, timeout_s: float | None = None) -> UpdateStatus:
        return self._call(UpdateStatus, "update_status", id=id, wait=wait, timeout_s=timeout_s)

    def configure(self, key: str, values: tuple[str, ...]) -> None:
        """Changes a setting, now and in the file. No values means the default."""
        self._send("configure", key=key, values=values)

    def log(self, path: str = "") -> Iterator[LogEntry]:
        """The versions that changed anything at or below `path`, under whatever name it had, newest first."""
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

    def merged_files(self) -> tuple[MergedFile, ...]:
        """The latest text merges, newest first."""
        return self._call(tuple[MergedFile, ...], "merged_files")

    def resolve(self, path: str, *more: str, keep_copy: bool) -> int:
        """Settles the conflicts at these paths, or below those that have none. Returns how many there were."""
        return self._call(int, "resolve", paths=(path, *more), keep_copy=keep_copy)

    def import_tree(
        self, source: HostPath, path: str = "", *, overwrite: bool = False, dry_run: bool = False
    ) -> Imported:
        source = os.path.realpath(source)
        return self._call(Imported, "import_tree", source=source, path=path, overwrite=overwrite, dry_run=dry_run)

    def export_tree(self, path: str, destination: HostPath, when: str | None = None) -> Copied:
        return self._call(Copied, "export_tree", path=path, destination=os.path.realpath(destination), when=when)

    def placement(self, path: str, *, is_directory: bool = False) -> Placement:
        """Whether a path is ignored or shared. `is_directory` is for one that does not exist."""
        return self._call(Placement, "placement", path=path, is_directory=is_directory)

    def volume_settings(self) -> VolumeSettings:
        return self._call(VolumeSettings, "volume_settings")

    def change_volume_patterns(self, add: tuple[str, ...] = (), remove: tuple[str, ...] = ()) -> None:
        """Changes the ignore patterns of every device. If one is bad or missing, nothing changes."""
        self._send("change_volume_patterns", add=add, remove=remove)

    def pin(self, path: str) -> None:
        """Keeps a path whole on a lazy device. Returns once it is here."""
        self._send("pin", path=path)

    def unpin(self, path: str) -> None:
        self._send("unpin", path=path)

    def pins(self) -> tuple[str, ...]:
        return self._call(tuple[str, ...], "pins")

    def evict(self, path: str) -> Evicted:
        return self._call(Evicted, "evict", path=path)

    def hold(self, device: str, path: str = "", *, duration_s: float) -> Granted:
        """Has another device keep a path whole and current for a time. Returns once it has fetched what it can."""
        return self._call(Granted, "hold", name=device, path=path, duration_s=duration_s)

    def unhold(self, device: str, path: str | None = None) -> None:
        """With no `path`, ends all that it holds for this device."""
        self._send("unhold", name=device, path=path)

    def create_bundle(self, file: HostPath, recipient: str | None = None) -> BundleMade:
        return self._call(BundleMade, "create_bundle", file=os.path.realpath(file), recipient=recipient)

    def apply_bundle(self, file: HostPath) -> BundleApplied:
        return self._call(BundleApplied, "apply_bundle", file=os.path.realpath(file))

    def archive_set(self, need: int, targets: Iterable[HostPath], environment: Mapping[str, str] = os.environ) -> None:
        """A target is s3://bucket/prefix, a directory if it has a `/`, and otherwise a member's name."""
        texts = [os.fspath(each) for each in targets]
        texts = [os.path.realpath(each) if "/" in each and "://" not in each else each for each in texts]
        variables = {name: value for name, value in environment.items() if name.startswith("AWS_")}
        self._send("archive_set", need=need, targets=texts, environment=variables)

    def archive_now(self, *, verify: bool = False, timeout_s: float | None = None) -> ArchiveStatus:
        return self._call(ArchiveStatus, "archive_now", verify=verify, timeout_s=timeout_s)

    def archive_status(self) -> ArchiveStatus:
        return self._call(ArchiveStatus, "archive_status")

    def archive_offload(self, older_than_s: float = 0) -> Offloaded:
        return self._call(Offloaded, "archive_offload", older_than_s=older_than_s)

    def fsck(self, *, repair: bool = False) -> FsckReport:
        return self._call(FsckReport, "fsck", repair=repair)

    def gc(self, *, force: bool = False) -> Collected:
        return self._call(Collected, "gc", force=force)

    def retention(self) -> Retention:
        return self._call(Retention, "retention")

    def forecast(self, policy: str | None = None) -> Forecast:
        """What `set_retention` would drop at once, or with no policy what `drop_history` would."""
        return self._call(Forecast, "forecast", policy=policy)

    def set_retention(self, policy: str) -> Retention:
        """For the whole volume. What it drops does not come back."""
        return self._call(Retention, "set_retention", policy=policy)

    def drop_history(self) -> Retention:
        """For the whole volume, and for good. Returns once that has committed; `gc` then frees the space at once."""
        return self._call(Retention, "drop_history")

    def resume_voting(self) -> bool:
        """For a copied device that has forgotten nothing. Returns whether it was abstaining."""
        return self._call(bool, "resume_voting")

    def _call(self, shape: type[T], call: str, **arguments: object) -> T:
        return build(shape, self._send(call, **arguments))

    def _send(self, call: str, **arguments: object) -> object:
        with closing(BlockingCall(self.state, call, arguments)) as exchange:
            return exchange.result()
