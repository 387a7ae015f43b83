"""The client that programs use to manage a device."""

import os
from collections.abc import Iterable, Iterator, Mapping

from oceanfs.api.agreement import GetLastUpdate, GetUpdateStatus, ListPendingUpdates, UpdateStatus
from oceanfs.api.archive import ArchiveNow, ArchiveStatus, GetArchiveStatus, Offload, Offloaded, SetArchive
from oceanfs.api.bundles import ApplyBundle, BundleApplied, BundleMade, CreateBundle
from oceanfs.api.call import ControlClient, HostPath
from oceanfs.api.files import (
    Conflict,
    Copied,
    ExportTree,
    Imported,
    ImportTree,
    ListConflicts,
    ListMergedFiles,
    MergedFile,
    ResolveConflicts,
    Restore,
)
from oceanfs.api.history import (
    Change,
    CreateSnapshot,
    DeleteSnapshot,
    ListSnapshots,
    LogEntry,
    Snapshot,
    whole_diff,
    whole_log,
)
from oceanfs.api.membership import (
    MAX_KEY_FILE_BYTES,
    ExportKey,
    GiveWeight,
    Invite,
    LendAbsentWeight,
    LendWeight,
    ListRecoveryRisks,
    RecallWeight,
    Recover,
    ResumeVoting,
    Retire,
    Revoke,
    SetMember,
)
from oceanfs.api.mounting import Mount, Unmount
from oceanfs.api.protocol import Stop
from oceanfs.api.retention import (
    Collected,
    CollectGarbage,
    DropHistory,
    Forecast,
    ForecastRetention,
    GetRetention,
    Retention,
    SetRetention,
)
from oceanfs.api.settings import (
    ChangeVolumePatterns,
    CheckIgnored,
    Configure,
    GetVolumeSettings,
    Placement,
    VolumeSettings,
)
from oceanfs.api.status import GetStatus, Status
from oceanfs.api.sync import Sync
from oceanfs.api.upkeep import EndHold, Evict, Evicted, Fsck, FsckReport, Granted, ListPins, Pin, RequestHold, Unpin
from oceanfs.errors import OceanError, as_sentence


def _key_hex(key: HostPath | bytes) -> str:
    if isinstance(key, bytes):
        return key[:MAX_KEY_FILE_BYTES].hex()
    try:
        with open(key, "rb") as file:
            return file.read(MAX_KEY_FILE_BYTES).hex()
    except OSError as error:
        raise OceanError(as_sentence(error)) from None


class Client(ControlClient):
    """A `ControlClient` with a method as a shorthand for the usual requests. Each request's class describes it.

    A `path` is from the volume's root. A recovery `key` is a file, or its content.
    """

    def status(self) -> Status:
        return self.call(GetStatus())

    def sync(self, path: str | None = None, timeout_s: float | None = None) -> int:
        """Waits until this device and the volume agree, and returns the version."""
        return self.call(Sync(path, timeout_s))

    def mount(
        self, mountpoint: HostPath, *, allow_other: bool = False, read_only: bool = False, strict: bool = False
    ) -> None:
        self.call(Mount(os.path.realpath(mountpoint), allow_other, read_only, strict))

    def unmount(self) -> bool:
        return self.call(Unmount())

    def stop(self) -> None:
        self.call(Stop())

    def invite(
        self,
        role: str = "writer",
        *,
        voter: bool | None = None,
        address: str | None = None,
        dial: str | None = None,
        expires_s: float = 3600,
    ) -> str:
        return self.call(Invite(role, voter, address, dial, expires_s))

    def set_member(self, device: str, *, role: str | None = None, voter: bool | None = None) -> bool:
        return self.call(SetMember(device, role, voter))

    def revoke(self, device: str, *, with_keys: bool = False) -> None:
        self.call(Revoke(device, with_keys))

    def retire(self, timeout_s: float = 60) -> str:
        return self.call(Retire(timeout_s))

    def give_weight(self, device: str, share: float, *, unmet: bool = False) -> bool:
        return self.call(GiveWeight(device, share, unmet))

    def proxy(self, device: str, *, unmet: bool = False) -> bool:
        return self.call(LendWeight(device, unmet))

    def proxy_for(self, device: str, absent: str, *, unmet: bool = False) -> None:
        self.call(LendAbsentWeight(device, absent, unmet))

    def unproxy(self) -> bool:
        return self.call(RecallWeight())

    def export_key(self, file: HostPath) -> None:
        self.call(ExportKey(os.path.realpath(file)))

    def recovery_risks(self, key: HostPath | bytes, *, force: bool = False) -> tuple[str, ...]:
        return self.call(ListRecoveryRisks(_key_hex(key), force))

    def recover(self, key: HostPath | bytes, *, force: bool = False) -> int:
        return self.call(Recover(_key_hex(key), force))

    def last_update(self) -> str | None:
        return self.call(GetLastUpdate())

    def pending_updates(self) -> tuple[UpdateStatus, ...]:
        return self.call(ListPendingUpdates())

    def update_status(self, id: str, *, wait: bool = False, timeout_s: float | None = None) -> UpdateStatus:
        return self.call(GetUpdateStatus(id, wait, timeout_s))

    def configure(self, key: str, values: tuple[str, ...]) -> None:
        self.call(Configure(key, values))

    def log(self, path: str = "") -> Iterator[LogEntry]:
        """The versions that changed anything at or below `path`, under whatever name it had, newest first."""
        return whole_log(self, path)

    def diff(self, old: str, new: str | None = None, path: str = "") -> tuple[Change, ...]:
        """Between two WHENs, or from one to the present."""
        return whole_diff(self, old, new, path)

    def restore(self, path: str, when: str) -> bool:
        return self.call(Restore(path, when))

    def create_snapshot(self, name: str, when: str | None = None) -> Snapshot:
        return self.call(CreateSnapshot(name, when))

    def delete_snapshot(self, name: str) -> None:
        self.call(DeleteSnapshot(name))

    def snapshots(self) -> tuple[Snapshot, ...]:
        return self.call(ListSnapshots())

    def conflicts(self) -> tuple[Conflict, ...]:
        return self.call(ListConflicts())

    def merged_files(self) -> tuple[MergedFile, ...]:
        return self.call(ListMergedFiles())

    def resolve(self, path: str, *more: str, keep_copy: bool) -> int:
        return self.call(ResolveConflicts((path, *more), keep_copy))

    def import_tree(
        self, source: HostPath, path: str = "", *, overwrite: bool = False, dry_run: bool = False
    ) -> Imported:
        return self.call(ImportTree(os.path.realpath(source), path, overwrite, dry_run))

    def export_tree(self, path: str, destination: HostPath, when: str | None = None) -> Copied:
        return self.call(ExportTree(path, os.path.realpath(destination), when))

    def placement(self, path: str, *, is_directory: bool = False) -> Placement:
        return self.call(CheckIgnored(path, is_directory))

    def volume_settings(self) -> VolumeSettings:
        return self.call(GetVolumeSettings())

    def change_volume_patterns(self, add: tuple[str, ...] = (), remove: tuple[str, ...] = ()) -> None:
        self.call(ChangeVolumePatterns(add, remove))

    def pin(self, path: str) -> None:
        self.call(Pin(path))

    def unpin(self, path: str) -> None:
        self.call(Unpin(path))

    def pins(self) -> tuple[str, ...]:
        return self.call(ListPins())

    def evict(self, path: str) -> Evicted:
        return self.call(Evict(path))

    def hold(self, device: str, path: str = "", *, duration_s: float) -> Granted:
        return self.call(RequestHold(device, path, duration_s))

    def unhold(self, device: str, path: str | None = None) -> None:
        self.call(EndHold(device, path))

    def create_bundle(self, file: HostPath, recipient: str | None = None) -> BundleMade:
        return self.call(CreateBundle(os.path.realpath(file), recipient))

    def apply_bundle(self, file: HostPath) -> BundleApplied:
        return self.call(ApplyBundle(os.path.realpath(file)))

    def archive_set(self, need: int, targets: Iterable[HostPath], environment: Mapping[str, str] = os.environ) -> None:
        self.call(SetArchive.of(need, targets, environment))

    def archive_now(self, *, verify: bool = False, timeout_s: float | None = None) -> ArchiveStatus:
        return self.call(ArchiveNow(verify, timeout_s))

    def archive_status(self) -> ArchiveStatus:
        return self.call(GetArchiveStatus())

    def archive_offload(self, older_than_s: float = 0) -> Offloaded:
        return self.call(Offload(older_than_s))

    def fsck(self, *, repair: bool = False) -> FsckReport:
        return self.call(Fsck(repair))

    def gc(self, *, force: bool = False) -> Collected:
        return self.call(CollectGarbage(force))

    def retention(self) -> Retention:
        return self.call(GetRetention())

    def forecast(self, policy: str | None = None) -> Forecast:
        return self.call(ForecastRetention(policy))

    def set_retention(self, policy: str) -> Retention:
        return self.call(SetRetention(policy))

    def drop_history(self) -> Retention:
        return self.call(DropHistory())

    def resume_voting(self) -> bool:
        return self.call(ResumeVoting())
