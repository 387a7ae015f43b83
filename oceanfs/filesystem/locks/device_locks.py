"""Makes and connects the parts of a device's locking. It answers the other devices whether or not it is mounted."""

import trio

from oceanfs.filesystem.locks.catch_up import CatchUp
from oceanfs.filesystem.locks.file_locks import FileLocks
from oceanfs.filesystem.locks.handover import Handover
from oceanfs.filesystem.locks.open_files import OpenFiles
from oceanfs.filesystem.locks.table import LockTable
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.ledger.ledger import Ledger
from oceanfs.locking.ranges import Region
from oceanfs.overlay.lock_driver import LockDriver
from oceanfs.peers.peers import Peers
from oceanfs.volume.inode import Ino
from oceanfs.workspace.workspace import Workspace

_MAX_LOOKS, _LOOK_S = 10, 0.001


class DeviceLocks:
    """The driver's `LockHolder`, and the source of each front end's `FileLocks`."""

    def __init__(self, own_id: DeviceId, ledger: Ledger, peers: Peers, workspace: Workspace) -> None:
        self._ledger, self._peers, self._workspace = ledger, peers, workspace
        self.driver = LockDriver(own_id, ledger, peers, workspace.keyring.secret, self)
        self._handover = Handover(workspace)
        workspace.working.files.range_locked.devices = lambda: [own_id, *self.driver.node.members.included]
        self._table = LockTable()
        self._attached: list[FileLocks] = []

    @property
    def _mounted(self) -> FileLocks | None:
        """The locks of the front end whose programs write through open files, of which there is at most one."""
        return next((locks for locks in self._attached if locks.opened.has_writers), None)

    def attach(self, opened: OpenFiles) -> FileLocks:
        catch_up = CatchUp(self._workspace, self._ledger, self._peers, opened, self._handover.written)
        self._attached.append(FileLocks(self._workspace, self.driver, self._handover, catch_up, opened, self._table))
        return self._attached[-1]

    def detach(self, locks: FileLocks) -> None:
        """Ends every lock of a front end that has gone."""
        self._attached.remove(locks)
        locks.files.close()
        self.driver.step()

    def held(self, region: Region) -> Region | None:
        for locks in self._attached:
            locks.files.update(region.keys)
        return next(filter(None, (locks.held(region) for locks in self._attached)), None)

    async def until_closes_are_known(self) -> None:
        """A close returns before the daemon has heard of it. A busy mount's queue may never empty, hence the bound."""
        for _ in range(_MAX_LOOKS):
            if any(locks.opened.has_unread_requests() for locks in self._attached):
                await trio.sleep(_LOOK_S)

    def written_under(self, region: Region) -> tuple[int, ...]:
        return tuple(self._handover.written.under(region.keys))

    def note_written_under(self, region: Region, inos: tuple[int, ...]) -> None:
        self._handover.written.add(region.keys, [Ino(each) for each in inos])

    async def hand_over(self, region: Region) -> Vector:
        if (locks := self._mounted) is None:
            return await self._handover.writes(region.keys, None, lambda _: False)
        return await self._handover.writes(region.keys, locks.opened, lambda node: locks.is_busy(node, region.keys))
