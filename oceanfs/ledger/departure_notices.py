"""Whether this device has left the volume. It may learn that from a version, or only from the motion itself."""

import logging
import time

from oceanfs.blocks.store import Store
from oceanfs.blocks.table import Table
from oceanfs.history.motion import Motion, Retirement, Revocation
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.ledger.ledger import Ledger
from oceanfs.runtime.tasks import Pause
from oceanfs.voting.amendments import is_moved_in

log = logging.getLogger(__name__)

NOTICE_NS = 30 * 86_400 * 10**9


class DepartureNotices:
    """Finds the motion by which a member left, and stores the one by which this device did."""

    def __init__(self, own_id: DeviceId, store: Store, ledger: Ledger) -> None:
        self._own_id, self._store, self._ledger = own_id, store, ledger
        self._table = Table(store, "dismissed", Signed[Motion])
        self._notice = self._table.get()
        self.retiring = Pause()
        """This is held for as long as a `retire` command runs."""
        self.alleged_by: set[DeviceId] = set()
        """The members that sent a notice. One by an admin or of a generation that is unknown here proves nothing."""

    @property
    def own_notice(self) -> Signed[Motion] | None:
        """The motion by which this device left, or None while it is a member."""
        return self._notice or self.notice_for(self._own_id)

    @property
    def may_write(self) -> bool:
        """Whether this device is a writer that has not left."""
        return self._notice is None and self._ledger.roster.may_write(self._own_id)

    @property
    def is_unannounced(self) -> bool:
        """Whether this device ratified the version that removed it, and so may have the only certificate of that."""
        return self._notice is None and self.own_notice is not None and self._own_id in self._ledger.commits.ratifiers()

    def notice_for(self, device: DeviceId) -> Signed[Motion] | None:
        departure = self._ledger.roster.departure_of(device)
        version = None if departure is None else self._ledger.chain.find(departure.version)
        change = None if version is None else version.body.change
        return None if change is None else change.motions[0]

    def has_recent_notice(self) -> bool:
        """Whether a member left lately. It learns of that by calling, so even the last one keeps its port open."""
        versions = (self._ledger.chain.find(each.version) for each in self._ledger.roster.departed[-1:])
        return any(time.time_ns() < version.body.clock_ns + NOTICE_NS for version in filter(None, versions))

    def hear(self, motion: Signed[Motion]) -> None:
        mover, action = motion.body.mover, motion.body.action
        is_own = isinstance(action, Retirement) and mover == self._own_id
        is_by_admin = self._ledger.roster.is_admin(mover)
        is_order = isinstance(action, Revocation) and action.device == self._own_id and is_by_admin
        if self.own_notice is None and (is_own or is_order) and is_moved_in(motion, self._ledger.tip):
            self._keep(motion)

    def note_announced(self) -> None:
        """Records that a member has the version that removed this device."""
        if self._notice is None and (motion := self.own_notice) is not None:
            self._keep(motion)

    def _keep(self, motion: Signed[Motion]) -> None:
        log.warning("this device is no longer a member")
        self._store.write([self._table.put(b"", motion)])
        self._notice = motion
        self._ledger.changed.fire()
