"""Lets a command change the files without going through the mount."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from oceanfs.blocks.store import RowChange
from oceanfs.btree.tree import Tree
from oceanfs.volume.editors import tree_written_by
from oceanfs.volume.records import Records
from oceanfs.workspace.view import OwnUpdate
from oceanfs.workspace.workspace import Workspace

P = ParamSpec("P")
T = TypeVar("T")


class CommandEdit:
    """A change that is made in a draft of its own, and published as this device's update.

    It then reaches the mount as any other update does. So programs that write meanwhile are merged with, and the
    kernel's caches are invalidated, with no code of its own for either.
    """

    def __init__(self, workspace: Workspace, *, is_trial: bool = False) -> None:
        """A trial is never published, so a reader may make one."""
        if not is_trial:
            workspace.publisher.check_may_write()
        self._workspace = workspace
        self._unshown: list[OwnUpdate] = []
        self.records = Records(workspace.present().tree)

    async def do(self, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self.do_in(self.records, step, *args, **kwargs)

    async def do_in(self, records: Records, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Runs a step that changes `records`. One that lacks a block is undone, and run again once that is here."""
        draft = records.draft

        def attempt() -> T:
            draft.forget_recent()
            try:
                return step(*args, **kwargs)
            except BaseException:
                draft.roll_back(0)
                raise

        return await self._workspace.fetcher.retrying(attempt)

    async def publish(self, along: list[RowChange] | None = None) -> bool:
        """Publishes the edit so far, and returns whether it changed anything. The edit may go on afterwards.

        The rows that go `along` are logged atomically with it.
        """
        changed = self.submit(await self.written(), along)
        await self.until_shown()
        return changed

    async def written(self) -> Tree:
        """Writes out the tree that the edit so far would publish."""
        return await self._workspace.fetcher.retrying(tree_written_by, self._workspace.device_name, self.records)

    def submit(self, after: Tree, along: list[RowChange] | None = None) -> bool:
        draft = self.records.draft
        if changed := after.root != draft.base.root:
            update = self._workspace.publisher.submit(draft.base, after, along)
            self._unshown.append(self._workspace.view.submitted(update))
        elif along:
            self._workspace.node_store.store.write(along)
        draft.reset(after)
        return changed

    async def until_shown(self) -> None:
        """Waits until what was submitted is on the disk, and in the mount."""
        await self._workspace.publisher.make_durable()
        if not self._unshown:
            await self._workspace.view.catch_up_unless_stalled()
        while self._unshown:
            await self._workspace.view.show_own(self._unshown.pop(0))
