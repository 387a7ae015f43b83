"""Sees one directory's move through, on one device: into its nested volume after `share`, or back after `unshare`.

Content is carried, then each device switches, and when every writer has, what was kept as the base of late edits is let
go. Each step is decided from what the two volumes record, so after a crash the move goes on from wherever it was.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import trio

from oceanfs.api.status import Caution
from oceanfs.blocks.table import Table
from oceanfs.btree.tree import Tree
from oceanfs.commands.handlers import Context
from oceanfs.commands.nesting.carrier import Carrier, InwardCarrier, OutwardCarrier, committed_tree
from oceanfs.commands.nesting.mirror import PAGE
from oceanfs.commands.nesting.protection import until_as_well_kept
from oceanfs.commands.nesting.switching import Switch
from oceanfs.device import Device
from oceanfs.errors import OceanError, as_sentence
from oceanfs.history.roster import Aguid, NestedFolder
from oceanfs.runtime.signal import Signal
from oceanfs.runtime.tasks import Task, supervise
from oceanfs.transfer.subtree import SubtreeWalk
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.nesting_marks import (
    CarryMark,
    find_mark,
    has_switched,
    mark_key,
    note_emptying,
    put_mark,
    set_switched,
)
from oceanfs.volume.records import Records
from oceanfs.workspace.guards import Guard, KeyCondition

log = logging.getLogger(__name__)

REST_S, TURN_S, RETRY_S = 0.1, 1.5, 2
"""The first admin carries after the first of these, and another writer after the second, if nobody has by then."""
BACKLOG_S = 5
"""A long command's updates may commit apart. They are waited for this long, so as to be carried together."""


def switches(device: Device) -> Table[bool]:
    """Lists the nested volumes whose directories this device has switched to showing from this device's volume."""
    return Table(device.store, "switched", bool)


class DirectoryMove:
    """The tasks of one move, for as long as both folders run."""

    def __init__(self, parent: Context, nested: Context, folder: NestedFolder, on_switch: Callable[[], None]) -> None:
        """`on_switch` shows the directory from its new volume."""
        self.nested, self.folder, self._on_switch = nested, folder, on_switch
        self._parent, self._workspace = parent, parent.device.require_workspace()
        source, target = (nested, parent) if folder.ended else (parent, nested)
        kind: type[Carrier] = OutwardCarrier if folder.ended else InwardCarrier
        self.carrier = kind(source.device, target.device, folder)
        assert source.mount.shown is not None
        self._switch = Switch(self.carrier, source.mount.shown)
        self.changed = Signal()
        self._signals = parent.device.changed | nested.device.changed | self.changed
        self._volume: Aguid = folder.volume
        self._problem: str | None = None

    @property
    def has_switched(self) -> bool:
        """A device that never switched to the nested volume has nothing to switch back."""
        never_left = self.folder.ended and self._volume not in switches(self.nested.device)
        return never_left or self._volume in switches(self.carrier.target)

    @property
    def busy_path(self) -> str | None:
        return None if self.has_switched else self._switch.busy_path

    def cautions(self, path: str) -> Iterator[Caution]:
        if self.busy_path is not None:
            verb = "unshared" if self.folder.ended else "shared"
            message = (
                f"{path!r} is {verb}, and shows no changes from other devices while {self.busy_path!r} in it is in use."
            )
            yield Caution(
                "share_waiting", message, "Close the program that uses it. What is written here is not held up."
            )
        if self._problem is not None:
            yield Caution("share_stalled", f"Changes to {path!r} have not reached its other volume.", self._problem)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for task in (self._keep_carrying, self._switch_once, self._let_go):
                nursery.start_soon(supervise, "moving a shared directory", task)

    async def catch_up(self) -> None:
        """Waits until what has committed in the old volume shows in the new, unless a program holds that up."""
        if not await self._is_over():
            await self.carrier.catch_up()
        if await self.carrier.has_directory():
            await self._signals.until(lambda: self.has_switched or self.busy_path is not None)
        await self._workspace.view.invalidate([])

    async def until_handed_back(self) -> None:
        """After `unshare`, waits until none of this device's work is in the nested volume alone."""
        shared, own_id = self._workspace.working.layers.shared, self._parent.device.id
        await self._signals.until(lambda: self.has_switched and not has_switched(shared, self._volume, own_id))

    async def _keep_carrying(self) -> None:
        source, target = self.carrier.source, self.carrier.target
        while not await self._is_over():
            await self._signals.until(lambda: target.ledger.roster.may_write(target.id) and target.can_commit)
            await trio.sleep(REST_S if _is_first_admin(target) else TURN_S)
            await source.changed.until(lambda: not source.ledger.pending, trio.current_time() + BACKLOG_S)
            tip = source.ledger.tip.version.id
            if not await self._is_over() and await self._attempt(self.carrier.carry):
                await source.ledger.changed.until_changed(lambda: source.ledger.tip.version.id, tip)
        await trio.sleep_forever()

    async def _attempt(self, step: Task) -> bool:
        """Runs a step that may find a peer or the disk wanting. Returns whether it was done."""
        try:
            await step()
        except (OceanError, OSError) as failure:
            self._problem = as_sentence(failure)
            await trio.sleep(RETRY_S)
        else:
            self._problem = None
        self.changed.fire()
        return self._problem is None

    async def _is_over(self) -> bool:
        """Whether every writer is back in the parent, after `unshare`."""
        if not (self.folder.ended and self.has_switched):
            return False
        mark = await self._workspace.fetcher.retrying(self.carrier.mark)
        return mark is not None and not mark.base.root

    async def _switch_once(self) -> None:
        def show() -> None:
            self.carrier.target.store.write([switches(self.carrier.target).put(self._volume, True)])
            self._on_switch()
            self.changed.fire()

        while not self.has_switched:
            await self._attempt(lambda: self._switch.make(show, self.changed.fire))
        while not await self._attempt(self._say_switched):
            pass
        await trio.sleep_forever()

    async def _say_switched(self) -> None:
        """Tells the others, by an update that follows all of this device's in the old volume."""
        device, workspace, source = self._parent.device, self._workspace, self.carrier.source
        layers, is_in = workspace.working.layers, not self.folder.ended
        if await workspace.fetcher.retrying(has_switched, layers.shared, self._volume, device.id) == is_in:
            return
        if self.folder.ended:
            await source.require_workspace().publisher.publish_durably()
            await source.changed.until(lambda: all(each.body.writer != source.id for each in source.ledger.pending))
            await self.catch_up()
        await device.ledger.changed.until(lambda: workspace.may_write)

        def record() -> None:
            with layers.change():
                set_switched(layers.shared, self._volume, device.id, is_in)

        await workspace.fetcher.retrying(record)

    async def _let_go(self) -> None:
        """On an admin, gives up the base of late edits once no writer can have any more."""
        parent = self._parent.device
        while not await self._is_over():
            await parent.changed.until(lambda: parent.ledger.roster.is_admin(parent.id) and parent.can_commit)
            tip = parent.ledger.tip.version.id
            if await self._workspace.fetcher.retrying(self._is_due, committed_tree(parent)):
                await self._attempt(self._drop_mark if self.folder.ended else self._empty_hidden_copy)
            else:
                await parent.ledger.changed.until_changed(lambda: parent.ledger.tip.version.id, tip)
            await trio.sleep(TURN_S)
        await trio.sleep_forever()

    def _is_due(self, tree: Tree) -> bool:
        records, roster = Records(tree), self._parent.device.ledger.roster
        switched = [has_switched(records, self._volume, each.id) for each in roster.members if each.role.may_write]
        if self.folder.ended:
            return not any(switched) and find_mark(tree, self._volume) is not None
        top = self.carrier.source_top(records)
        return all(switched) and top is not None and records[top].children > 0

    async def _empty_hidden_copy(self) -> None:
        """An `unshare` that comes first aborts this, since it takes the hidden copy for its base."""
        parent, retrying = self._parent.device, self._workspace.fetcher.retrying
        tree = committed_tree(parent)
        if not await self.carrier.has_carried(tree):
            return
        await until_as_well_kept(self.nested, self._parent, self.nested.device.ledger.tip.number)
        if await self.carrier.differ(tree, tree := committed_tree(parent)) or not await retrying(self._is_due, tree):
            return
        with parent.collector.paused():
            records, entries = Records(tree), list[tuple[Ino, Link]]()
            top = await retrying(self.carrier.source_top, records)
            async for page in SubtreeWalk(Records(tree), top or Ino(self.folder.directory), parent.fetcher):
                entries += [(each.ino, Link(each.parent, each.name)) for each in page if each.parent is not None]
            while entries:
                await retrying(_remove_last, records, entries)
                await trio.lowlevel.checkpoint()
            note_emptying(records, self._volume)
            guard = Guard((KeyCondition(mark_key(self._volume), None),))
            await parent.require_strict_calls().settle()
            if await parent.require_strict_calls().commit(tree, await retrying(records.draft.tree), guard):
                log.info("a shared directory's content is now in its own volume alone")

    async def _drop_mark(self) -> None:
        parent, retrying = self._parent.device, self._workspace.fetcher.retrying
        records = Records(tree := committed_tree(parent))
        mark = await retrying(find_mark, tree, self._volume)
        if mark is not None and await self.carrier.has_carried(committed_tree(self.nested.device)):
            root = self.nested.device.ledger.tip.version.body.root.name
            put_mark(records, self._volume, CarryMark(replace(mark.version, root=root), Tree(tree.node_store)))
            guard = Guard((await retrying(KeyCondition.as_in, tree, mark_key(self._volume)),))
            await parent.require_strict_calls().settle()
            await parent.require_strict_calls().commit(tree, await retrying(records.draft.tree), guard)


def _remove_last(records: Records, entries: list[tuple[Ino, Link]]) -> None:
    """Removes a page of entries, or none if it lacks a block."""
    records.draft.forget_recent()
    try:
        for ino, link in reversed(entries[-PAGE:]):
            records.remove(ino, link)
    except BaseException:
        records.draft.roll_back(0)
        raise
    del entries[-PAGE:]


def _is_first_admin(device: Device) -> bool:
    roster = device.ledger.roster
    return next((each.id for each in roster.members if roster.is_admin(each.id)), None) == device.id
