"""Archives a nested folder wherever its parent is archived. Each volume has a folder of its own on a target."""

import logging
import math

import trio

from oceanfs.archiver.archiver import Archiver
from oceanfs.archiver.inventory import ArchivePlan
from oceanfs.archiver.patrol import FIRST_RETRY_S, LAST_RETRY_S
from oceanfs.commands.archive.planning import try_plan
from oceanfs.commands.handlers import Context
from oceanfs.errors import OceanError

log = logging.getLogger(__name__)


class InheritedArchive:
    """Keeps a nested folder's plan, credentials and mountpoints the same as its parent's."""

    def __init__(self, context: Context) -> None:
        assert context.parent is not None
        self._context, self._above, self._adopting = context, context.parent.device, trio.Lock()
        self._followed: object = None
        self.problem: str | None = None
        """Why the parent's present targets have not been taken."""

    async def run(self) -> None:
        changed, delay_s = self._above.archiver.changed | self._above.ledger.changed, FIRST_RETRY_S
        while True:
            wanted = self._wanted()
            await self.catch_up()
            delay_s = FIRST_RETRY_S if self.problem is None else min(2 * delay_s, LAST_RETRY_S)
            retry_at_s = math.inf if self.problem is None else trio.current_time() + delay_s
            await changed.until_changed(self._wanted, wanted, retry_at_s)

    async def catch_up(self) -> None:
        async with self._adopting:
            if (wanted := self._wanted()) is None or wanted == self._followed:
                return
            try:
                await self._adopt(self._context.device.archiver, self._above.archiver)
            except OceanError as error:
                if self.problem != str(error):
                    log.warning("the shared folder in %s keeps its former targets: %s", self._context.state.path, error)
                self.problem = str(error)
            else:
                self._followed, self.problem = wanted, None

    def _wanted(self) -> object:
        """Is None until the parent records this folder, since `share` may yet give it up."""
        above, volume = self._above.archiver, self._context.device.ledger.tip.volume
        if (plan := above.inventory.plan) is None or self._above.ledger.roster.nested_folder(volume) is None:
            return None
        return plan.need, plan.targets, dict(above.accesses), dict(above.inventory.mountpoints)

    async def _adopt(self, own: Archiver, above: Archiver) -> None:
        wanted, old = above.inventory.plan, own.inventory.plan
        assert wanted is not None
        own.inventory.note_mountpoints(own.inventory.mountpoints | above.inventory.mountpoints)
        own.accesses = own.accesses | above.accesses
        if old is None or set(old.targets) == set(wanted.targets):
            plan = ArchivePlan(wanted.need, wanted.targets, old.leaving if old else ())
            sites = {each: own.site_for(each, own.accesses.get(each.key)) for each in plan.targets}
        else:  # A former target is emptied, and only a trial shows that it is not a new one under another name.
            plan, sites = await try_plan(self._context, wanted.need, wanted.targets, own.accesses)
        await own.adopt(plan, sites)
