"""Takes in what lies beneath one mount, in passes, for as long as the mount lasts."""

import logging
import os
from collections.abc import Iterator
from dataclasses import fields, replace

import trio

from oceanfs.api.files import Adopted, Skipped
from oceanfs.api.mount_table import mountpoints_below
from oceanfs.api.status import Caution
from oceanfs.api.wording import counted, in_units
from oceanfs.commands.adoption.copying import AdoptingImport, CopyPlan
from oceanfs.commands.adoption.new_volume import require_nothing_mounted_below
from oceanfs.commands.adoption.receipts import PAGE_ROWS, Receipt, Receipts, Source
from oceanfs.commands.adoption.removal import Removal, held_sources
from oceanfs.commands.adoption.survey import ENTRY_BYTES, Survey, in_thread
from oceanfs.commands.importing.importer import ImportOptions
from oceanfs.commands.importing.report import MAX_LISTED, ImportReport
from oceanfs.device import Device
from oceanfs.errors import OceanError, as_sentence
from oceanfs.merge.units.sqlite_pages import Files
from oceanfs.runtime.gauge import ProgressGauge
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.ticks import next_tick_s
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.mountpoint import BareDirectory, OwnMountpoint, finish_moving_in
from oceanfs.volume.inode import Ino, Owner
from oceanfs.volume.layers import is_local

log = logging.getLogger(__name__)

MIN_PAUSE_S, IDLE_PAUSE_S, MAX_PAUSE_S = 1.0, 5.0, 300.0
TIME_SHARE = 1 / 20
"""The share of the time that goes to following originals which could not be removed."""


class Adoption:
    """Copies everything before it removes anything, so an interruption in the long part leaves the originals whole."""

    def __init__(
        self, state: StateDirectory, device: Device, bare: BareDirectory, own: OwnMountpoint, gauge: ProgressGauge
    ) -> None:
        """Make it before mounting."""
        self._state, self._device, self._bare, self._gauge = state, device, bare, gauge
        self._workspace, self._receipts = device.require_workspace(), Receipts(device.store)
        self._top_mode = own.mode if own.is_moving_in else None
        self._began_ns, self._databases = own.began_ns, dict[bytes, Files]()
        self._keeps_owners = own.is_moving_in or own.mount.allow_other or os.geteuid() == 0
        """Otherwise what root left would be beyond the only user who can enter the mount."""
        self._avoid = {
            os.path.join(bare.path, os.fsencode(path.relative_to(bare.mountpoint))): "a filesystem is mounted there"
            for path in mountpoints_below(bare.mountpoint)
        }
        self._salt, self._changed = os.urandom(16), Signal()
        self._report = ImportReport(lists_added=False)
        self._sources: list[Source] = []
        self._staying: dict[bytes, str] = {}
        self._problem: str | None = None
        self._latecomers: set[bytes] | None = None
        """The keys of what has appeared since the first round. It is None until that has ended."""
        self._copied_fingerprint: int | None = None
        self._asked = self._answered = 0
        self._is_idle = self._has_ended = False

    @property
    def cautions(self) -> Iterator[Caution]:
        beneath = f"beneath the mount on {self._bare.mountpoint}"
        if self._problem is not None:
            yield Caution("covered_files", f"Files {beneath} are not in the volume yet.", self._problem)
        elif self._latecomers is None and self._top_mode is not None:
            message = f"The files {beneath} are still being moved into the volume."
            yield Caution("covered_files", message, "Run the same `oceanfs-ctl mount` again to wait for that.")
        elif skipped := self._skipped():
            yield Caution(
                "covered_files",
                f"{counted(len(skipped), 'path')} {beneath} could not be taken in, such as {skipped[0].path!r} "
                f"({skipped[0].reason}).",
                "Run `oceanfs-ctl unmount --release` to reach them, and move them away.",
            )

    async def check(self) -> None:
        """Refuses a directory that could not be moved in whole. It changes nothing."""
        self._workspace.publisher.check_may_write()
        require_nothing_mounted_below(self._bare.mountpoint)
        with self._gauge.in_use():
            await self._receipts.load()
            self._find_sources()
            await self._require_room(await self._survey())

    async def run(self) -> None:
        try:
            while True:
                asked, began_s = self._asked, trio.current_time()
                await self._round(insists=asked > self._answered)
                self._answered, took_s = asked, trio.current_time() - began_s
                self._changed.fire()
                pause_s = min(max(took_s / TIME_SHARE, MIN_PAUSE_S), MAX_PAUSE_S)
                due_s = next_tick_s(IDLE_PAUSE_S) if self._is_idle else trio.current_time() + pause_s
                await self._changed.until(lambda: self._asked > self._answered, due_s)
        finally:
            self._has_ended = True
            self._changed.fire()

    async def catch_up(self) -> None:
        """Waits until all that is beneath the mount now has been taken in, as far as it can be."""
        self._asked = asked = self._asked + 1
        self._changed.fire()
        await self._changed.until(lambda: self._answered >= asked or self._has_ended)

    async def outcome(self) -> Adopted:
        """Catches up, and returns what has been done since this was last called."""
        await self.catch_up()
        problem = "It was unmounted meanwhile; mount it again to go on." if self._has_ended else self._problem
        staying = [Skipped(self._shown(path), why) for path, why in list(self._staying.items())[:MAX_LISTED]]
        report, self._report = self._report, ImportReport(lists_added=False, skipped=self._report.skipped)
        imported = replace(report.result(), skipped=self._skipped())
        done = {field.name: getattr(imported, field.name) for field in fields(imported)}
        return Adopted(**done, staying=tuple(staying), problem=problem)

    async def _round(self, *, insists: bool) -> None:
        try:
            with self._gauge.in_use():
                if not (self._is_idle and self._is_all_gone()):
                    await self._pass(insists=insists)
                    if not self._is_idle and (self._latecomers is None or self._copied_fingerprint is None):
                        await self._pass(insists=True)  # for what changed, or lay in something that was dropped
                    self._bare.protect()
            if self._top_mode is not None:
                finish_moving_in(self._state)
            self._top_mode, self._problem, self._latecomers = None, None, self._latecomers or set()
        except (OceanError, OSError) as error:
            if self._problem is None:
                log.warning("files beneath the mount are not taken in: %s", as_sentence(error))
            self._problem = as_sentence(error)
        except Exception:
            log.exception("taking in the files beneath the mount failed")
            self._problem = f"The daemon met an internal error; see {self._state.log_file}."

    async def _pass(self, *, insists: bool) -> None:
        workspace, receipts = self._workspace, self._receipts
        await receipts.load()
        self._is_idle = False
        self._find_sources()
        self._bare.protect()
        if not self._sources:
            await receipts.change(dict.fromkeys(receipts.by_key))
            self._is_idle, self._staying, self._report.skipped = True, {}, []
            return
        await workspace.view.catch_up_unless_stalled()
        if self._top_mode is not None:
            await self._forget_deleted()
        survey = await self._survey()
        await receipts.change(dict.fromkeys(receipts.by_key.keys() - survey.keys))
        if self._latecomers is not None:
            self._latecomers = (self._latecomers & survey.keys) | survey.new_keys
        if insists or survey.fingerprint != self._copied_fingerprint:
            await self._copy(survey)
        await workspace.publisher.make_durable()
        workspace.publisher.check_may_write()  # The loss of that right voids what has not committed.
        stage = self._gauge.begin("Removing the originals", "bytes", survey.total_bytes)
        removal = Removal(
            receipts.by_key, self._avoid, self._state.held_files, self._latecomers or (), rereads_all=insists
        )
        await in_thread(removal.run(self._sources), stage.add)
        self._staying = removal.staying
        await receipts.change(removal.changes)
        if any(removal.changes.values()):
            self._copied_fingerprint = None

    async def _survey(self) -> Survey:
        survey = Survey(self._receipts.by_key, self._avoid)
        await in_thread(survey.run(self._sources), self._gauge.begin("Measuring", "files").add)
        return survey

    async def _copy(self, survey: Survey) -> None:
        await self._require_room(survey)
        stage = self._gauge.begin("Copying into the volume", "bytes", survey.waiting_bytes)
        plan = CopyPlan(
            self._receipts,
            survey,
            stage,
            self._salt,
            self._databases,
            self._began_ns,
            self._top_mode,
            self._keeps_owners,
        )
        owner = Owner(os.getuid(), os.getgid())
        options = ImportOptions(
            owner,
            self._workspace.device_name,
            self._avoid,
            overwrites=False,
            is_dry_run=False,
            is_leftover=self._top_mode is None,
        )
        self._report.skipped = []
        with self._device.collector.paused():
            for source in self._sources:
                if source.top not in survey.done:
                    await AdoptingImport(self._workspace, options, self._report, plan, source).run(source.top, b"")
        await self._receipts.load()
        self._copied_fingerprint = survey.fingerprint

    async def _require_room(self, survey: Survey) -> None:
        """A file that the volume has under the same name and size is probably equal, and then takes no more room."""
        layers, spare_bytes = self._workspace.working.layers, self._device.store.space.spare_bytes

        def size_in_volume(path: bytes) -> int | None:
            return None if (ino := layers.find(path)) is None else layers.inode(ino).content.size_bytes

        needed_bytes = survey.waiting_bytes + ENTRY_BYTES * len(survey.waiting)
        for path, size_bytes, stored_bytes in survey.waiting.values():
            if needed_bytes <= spare_bytes:
                return
            if stored_bytes and await self._workspace.fetcher.retrying(size_in_volume, path) == size_bytes:
                needed_bytes -= stored_bytes
            await trio.lowlevel.checkpoint()
        if survey.waiting and needed_bytes > spare_bytes and not await self._workspace.ask_for_room(needed_bytes):
            raise OceanError(
                f"Moving {str(self._bare.mountpoint)!r} in needs {in_units(needed_bytes)} in {self._state.path}, whose "
                f"disk has {in_units(max(spare_bytes, 0))} to spare; free some space, and mount again."
            )

    async def _forget_deleted(self) -> None:
        """Has a file read again if it left the volume during an interruption, as when the user means to start over."""
        layers, gone = self._workspace.working.layers, dict[bytes, Receipt | None]()

        def is_gone(ino: Ino) -> bool:
            return ino not in layers.local if is_local(ino) else layers.shared.resolve(ino) not in layers.shared

        for place, (key, receipt) in enumerate(self._receipts.by_key.items(), 1):
            if receipt.ino and await self._workspace.fetcher.retrying(is_gone, Ino(receipt.ino)):
                gone[key] = None
            if place % PAGE_ROWS == 0:
                await trio.lowlevel.checkpoint()
        await self._receipts.change(gone)

    def _find_sources(self) -> None:
        """Fixes the trees that a pass goes through. The bare directory cannot be entered while it is empty."""
        self._sources = [Source(self._bare.path)] * (not self._bare.is_empty()) + held_sources(self._state.held_files)

    def _is_all_gone(self) -> bool:
        return self._bare.is_empty() and not held_sources(self._state.held_files)

    def _skipped(self) -> tuple[Skipped, ...]:
        top, skipped = os.fsdecode(self._bare.path), self._report.skipped
        return tuple(Skipped(each.path.replace(top, str(self._bare.mountpoint), 1), each.reason) for each in skipped)

    def _shown(self, path: bytes) -> str:
        return str(self._bare.mountpoint / os.fsdecode(path))
