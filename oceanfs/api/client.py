"""The client that programs use to manage a device."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Concatenate, ParamSpec

from oceanfs.api import membership
from oceanfs.api.actions import ResolveConflicts, Restore, run_action
from oceanfs.api.agreement import GetLastUpdate, GetUpdateStatus, ListPendingUpdates
from oceanfs.api.archive import ArchiveNow, GetArchiveStatus, Offload, SetArchive
from oceanfs.api.bundles import ApplyBundle, BundleApplied, BundleMade, CreateBundle
from oceanfs.api.call import ControlClient, HostPath, stream
from oceanfs.api.files import (
    Adopted,
    AwaitAdoption,
    Copied,
    ExportTree,
    Imported,
    ImportTree,
    ListConflicts,
    ListMergedFiles,
)
from oceanfs.api.history import (
    Change,
    CreateSnapshot,
    DeleteSnapshot,
    ListSnapshots,
    LogEntry,
    whole_diff,
    whole_log,
)
from oceanfs.api.lifecycle import Mount, Stop, Unmount
from oceanfs.api.protocol import Request, Result
from oceanfs.api.retention import (
    CollectGarbage,
    DropHistory,
    ForecastRetention,
    GetRetention,
    SetRetention,
)
from oceanfs.api.search import FindNames, FoundPath
from oceanfs.api.settings import (
    ChangeVolumePatterns,
    CheckIgnored,
    Configure,
    GetVolumeSettings,
)
from oceanfs.api.status import GetStatus
from oceanfs.api.steps import run_blocking
from oceanfs.api.sync import Sync
from oceanfs.api.upkeep import EndHold, Evict, Fsck, HoldGrant, ListPins, Pin, RequestHold, Unpin
from oceanfs.errors import OceanError, as_sentence

P = ParamSpec("P")


def _method(kind: Callable[P, Request[Result]]) -> Callable[Concatenate[ControlClient, P], Result]:
    """Makes a method that takes a request's fields, and has its docstring and signature for `help`."""

    def method(self: ControlClient, /, *args: P.args, **kwargs: P.kwargs) -> Result:
        return self.call(kind(*args, **kwargs))

    fields = inspect.signature(kind).parameters.values()
    method.__signature__ = inspect.Signature([inspect.signature(method).parameters["self"], *fields])  # type: ignore[attr-defined]
    method.__doc__ = kind.__doc__
    return method


def _key_hex(key: HostPath | bytes) -> str:
    if isinstance(key, bytes):
        return key[: membership.MAX_KEY_FILE_BYTES].hex()
    try:
        with open(key, "rb") as file:
            return file.read(membership.MAX_KEY_FILE_BYTES).hex()
    except OSError as error:
        raise OceanError(as_sentence(error)) from None


class Client(ControlClient):
    """A `ControlClient` with a method as a shorthand for the usual requests. Each request's class describes it.

    A `path` is from the volume's root. A recovery `key` is a file, or its content.
    """

    status = _method(GetStatus)
    sync = _method(Sync)
    unmount = _method(Unmount)
    stop = _method(Stop)
    invite = _method(membership.Invite)
    set_member = _method(membership.SetMember)
    revoke = _method(membership.Revoke)
    give_weight = _method(membership.GiveWeight)
    proxy = _method(membership.LendWeight)
    proxy_for = _method(membership.LendAbsentWeight)
    unproxy = _method(membership.RecallWeight)
    last_update = _method(GetLastUpdate)
    pending_updates = _method(ListPendingUpdates)
    update_status = _method(GetUpdateStatus)
    configure = _method(Configure)
    create_snapshot = _method(CreateSnapshot)
    delete_snapshot = _method(DeleteSnapshot)
    snapshots = _method(ListSnapshots)
    conflicts = _method(ListConflicts)
    merged_files = _method(ListMergedFiles)
    placement = _method(CheckIgnored)
    volume_settings = _method(GetVolumeSettings)
    change_volume_patterns = _method(ChangeVolumePatterns)
    pin = _method(Pin)
    unpin = _method(Unpin)
    pins = _method(ListPins)
    evict = _method(Evict)
    unhold = _method(EndHold)
    archive_now = _method(ArchiveNow)
    archive_status = _method(GetArchiveStatus)
    archive_offload = _method(Offload)
    fsck = _method(Fsck)
    gc = _method(CollectGarbage)
    retention = _method(GetRetention)
    forecast = _method(ForecastRetention)
    set_retention = _method(SetRetention)
    drop_history = _method(DropHistory)
    resume_voting = _method(membership.ResumeVoting)

    def mount(
        self,
        mountpoint: HostPath,
        *,
        allow_other: bool = False,
        read_only: bool = False,
        strict: bool = False,
        adopt: bool = False,
    ) -> Adopted:
        """Returns once what was in the directory has been moved into the volume, as far as it can be."""
        self.call(Mount(os.path.realpath(mountpoint), allow_other, read_only, strict, adopt))
        return self.call(AwaitAdoption())

    def retire(self, timeout_s: float = 60) -> str:
        return self.call(membership.Retire(timeout_s))

    def export_key(self, file: HostPath) -> None:
        self.call(membership.ExportKey(os.path.realpath(file)))

    def recovery_risks(self, key: HostPath | bytes, *, force: bool = False) -> tuple[str, ...]:
        return self.call(membership.ListRecoveryRisks(_key_hex(key), force))

    def recover(self, key: HostPath | bytes, *, force: bool = False) -> int:
        return self.call(membership.Recover(_key_hex(key), force))

    def log(self, path: str = "") -> Iterator[LogEntry]:
        """Yields the versions that changed anything at or below `path`, under whatever name it had, newest first."""
        return whole_log(self, path)

    def find(self, words: str, *, deleted: bool = False) -> list[FoundPath]:
        """Lists the paths whose names match, in the present and in all the kept history."""
        found: list[FoundPath] = []
        run_blocking(stream(self.state, FindNames(words, deleted), lambda batch, _: found.extend(batch))).require_all()
        return found

    def diff(self, old: str, new: str | None = None, path: str = "") -> tuple[Change, ...]:
        """Lists the changes between two WHENs, or from one to the present."""
        return whole_diff(self, old, new, path)

    def restore(self, path: str, when: str | None = None) -> bool:
        """Makes a path what it was at a WHEN, or before it was deleted. Returns whether that changed anything."""
        return run_action(self, Restore(path, when)).outcome == "done"

    def resolve(self, path: str, *more: str, keep_copy: bool) -> int:
        """Settles the conflicts at these paths, or below those that have none. Returns how many there were."""
        return run_action(self, ResolveConflicts((path, *more), "copy" if keep_copy else "original")).conflicts

    def import_tree(
        self, source: HostPath, path: str = "", *, overwrite: bool = False, dry_run: bool = False
    ) -> Imported:
        return self.call(ImportTree(os.path.realpath(source), path, overwrite, dry_run))

    def export_tree(self, path: str, destination: HostPath, when: str | None = None) -> Copied:
        return self.call(ExportTree(path, os.path.realpath(destination), when))

    def hold(self, device: str, path: str = "", *, duration_s: float) -> HoldGrant:
        return self.call(RequestHold(device, path, duration_s))

    def create_bundle(self, file: HostPath, recipient: str | None = None) -> BundleMade:
        return self.call(CreateBundle(os.path.realpath(file), recipient))

    def apply_bundle(self, file: HostPath) -> BundleApplied:
        return self.call(ApplyBundle(os.path.realpath(file)))

    def archive_set(self, need: int, targets: Iterable[HostPath], environment: Mapping[str, str] = os.environ) -> None:
        self.call(SetArchive.of(need, targets, environment))
