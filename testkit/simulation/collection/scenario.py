"""One seeded run: writes, collections, absences and kills at random; then calm, in which all must come right."""

import random
from contextlib import suppress
from functools import partial

import trio
import trio.testing
from pytest import MonkeyPatch

from oceanfs.api.retention import CollectGarbage, SetRetention
from oceanfs.blocks.names import MissingBlock
from oceanfs.blocks.sweep import Sweep
from oceanfs.commands.agreement.sync import SyncBarrier
from oceanfs.commands.history.retention import collect_garbage, set_retention
from oceanfs.history.motion import Ruling
from oceanfs.transfer.fetcher import Fetcher, Unavailable
from oceanfs.volume.snapshots import list_snapshots
from testkit.lone_voter import context_of
from testkit.simulation.collection.hosts import running_hosts
from testkit.simulation.collection.referee import DataLost, GarbageKept, Referee, Stalled, kept_versions
from testkit.simulation.collection.user import User, collect
from testkit.simulation.machines import CURRENT_MACHINE
from testkit.simulation.repeatable import seed_scheduler

STORM_S, PATIENCE_S = 10, 60
LATE_S = 10


def simulate(seed, storm_s=STORM_S):
    """Returns counts of what happened. Odd seeds give up on absent writers, by `away` and by `gc --force`."""
    random.seed(seed)
    referee = Referee(is_patient=seed % 2 == 0)
    with MonkeyPatch.context() as patch:
        seed_scheduler(patch, seed)
        try:
            trio.run(_Run(referee, patch).run, storm_s, clock=trio.testing.MockClock(autojump_threshold=0))
        except BaseExceptionGroup as failure:
            while isinstance(failure, BaseExceptionGroup):
                failure = failure.exceptions[0]
            raise failure from None
    return referee.counts


class _Run:
    """The state of one seeded run."""

    def __init__(self, referee, patch):
        self._referee, self._patch, self._users, self._busy = referee, patch, {}, 0

    async def run(self, storm_s):
        async with running_hosts() as self._hosts, trio.open_nursery() as nursery:
            self._watch_sweeps(nursery)
            away = "90d" if self._referee.is_patient else "2s"
            await self._until(self._hosts[0].device.peers.has_quorum, "a quorum")
            await set_retention(context_of(self._hosts[0].device), SetRetention(f"all:1s 2s:3s away:{away}"))
            async with trio.open_nursery() as storm:
                for host in self._hosts:
                    storm.start_soon(self._trouble, host, trio.current_time() + storm_s)
            await self._calm_down()
            await self._check_all_is_there()
            await self._check_garbage_goes()

    def _watch_sweeps(self, nursery):
        begin, fill = Sweep.__init__, Fetcher._make_whole

        async def fail(failure):
            raise failure

        def begin_watched(sweep, store, marked):
            (host,) = (each for each in self._hosts if each.device.store is store)
            swept = [data for name, data in self._referee.deleted.items() if store.has(name) and name not in marked]
            if swept and self._busy and self._users.get(host) and random.random() < 0.5:
                host.nursery.start_soon(self._users[host].write_again, swept[-1])
            try:
                self._referee.check_sweep(host, marked, [each for each in self._hosts if each is not host])
            except DataLost as failure:
                nursery.start_soon(fail, failure)  # past the device's supervisor
            self._referee.counts["sweeps"] += 1
            begin(sweep, store, marked)

        async def fill_watched(fetcher, stack, *arguments):
            (host,) = (each for each in self._hosts if each.device.fetcher is fetcher)
            host.fetching.append(roots := list(stack))
            try:
                await fill(fetcher, stack, *arguments)
            finally:
                host.fetching.remove(roots)

        self._patch.setattr(Sweep, "__init__", begin_watched)
        self._patch.setattr(Fetcher, "_make_whole", fill_watched)

    async def _trouble(self, host, until_s):
        CURRENT_MACHINE.set(host.machine)
        self._begin_life(host, until_s)
        while trio.current_time() < until_s:
            await trio.sleep(random.uniform(1, 5))
            if (chance := random.random()) < 0.15:
                self._referee.counts["kills"] += 1
                device, self._users[host] = host.device, None
                host.kill()
                await self._until(lambda device=device: host.device is not device, "a restart")
                self._begin_life(host, until_s)
            elif chance < (0.45 if host.is_offline == (host.device.evictor is not None) else 0.8):
                self._referee.counts["absences"] += not host.is_offline
                await host.connect(offline=not host.is_offline)

    def _begin_life(self, host, until_s):
        async def repeat(deed, mean_s):
            CURRENT_MACHINE.set(host.machine)
            self._busy += 1
            try:
                while trio.current_time() < until_s:
                    await trio.sleep(random.expovariate(1 / mean_s))
                    await deed()
            finally:
                self._busy -= 1

        self._users[host] = user = host.disk and User(host, self._referee)
        host.nursery.start_soon(repeat, lambda: collect(host, self._referee), 0.7)
        if user is not None:
            host.nursery.start_soon(repeat, user.act, 0.5)

    async def _calm_down(self):
        for host in self._hosts:
            CURRENT_MACHINE.set(host.machine)
            if host.device.evictor is not None:
                await self._return_late(host)
            await host.connect(offline=False)
        await self._until(lambda: not self._busy, "the last deeds")
        await self._settle()
        for host, user in self._users.items():
            for handle in list(host.disk.handles) if user else ():
                try:
                    await user.read_and_close(handle)
                except Unavailable:
                    if self._referee.is_patient:
                        raise DataLost(f"nobody has a file that is open on {host.name}") from None
                    host.disk.close(handle)

    async def _return_late(self, lazy):
        """Chance seldom keeps it away for so long, with changes to files that the others delete."""
        admin = self._hosts[0]
        await lazy.connect(offline=True)
        await lazy.device.evictor.evict(b"")
        with suppress(MissingBlock):
            for name in [name for name in lazy.disk.paths() if name in admin.disk.paths() and "." not in name][::2]:
                self._users[lazy].patch(name)
                self._users[admin].delete(name)
        await trio.sleep(LATE_S)

    async def _check_all_is_there(self):
        referee, found = self._referee, set()
        for host in self._hosts:
            referee.check_wholeness(host)
            if host.disk is not None:
                try:
                    paths = host.disk.paths()
                except MissingBlock:
                    raise DataLost(f"{host.name} cannot list its files") from None
                for name, ino in paths.items():
                    try:
                        data = await host.device.fetcher.retrying(host.disk.files.read, ino, 0, 1 << 30)
                    except Unavailable:
                        raise DataLost(f"{host.name} cannot read {name}") from None
                    found.add(stamp := host.disk.stat(name).mtime_ns)
                    referee.check_file(f"{name} on {host.name}", stamp, data, may_have_gaps=".incomplete-" in name)
                    referee.counts["incomplete files"] += ".incomplete-" in name and host is self._hosts[0]
            if host.disk is not None and host.device.evictor is None:
                for version in kept_versions(host.device):
                    referee.check_tree(
                        f"version {version.number}", host.device.workspace.timeline.version(version.number).tree
                    )
                for name, past in list_snapshots(host.disk.layers.shared).items():
                    referee.check_tree(f"snapshot {name.decode()}", past.tree)
        for stamp, name in referee.owed.items():
            if stamp not in found and name.split(".")[0] not in referee.restored:
                raise DataLost(f"what was written to {name} is nowhere")

    async def _check_garbage_goes(self):
        """Unasked, except from the lazy device's cache."""
        *full, lazy = self._hosts
        for _ in range(2):
            User(full[0], self._referee).create("")
            await self._settle()
        admin = full[0].device  # It lets go of the snapshots that the others have deleted.
        await admin.motions.outcome(admin.motions.move(Ruling(admin.ledger.tip.number, None)))
        await self._until(lambda: all(len(kept_versions(host.device)) == 1 for host in self._hosts), "thinning")
        CURRENT_MACHINE.set(lazy.machine)
        await collect_garbage(context_of(lazy.device), CollectGarbage())
        garbage_on = partial(self._referee.garbage_on, full=full[0])
        with suppress(Stalled):
            await self._until(lambda: not any(map(garbage_on, self._hosts)), "", every_s=1)
        for host in self._hosts:
            if garbage := garbage_on(host):
                raise GarbageKept(f"{host.name} keeps {len(garbage)} blocks that nothing needs")

    async def _settle(self):
        with trio.move_on_after(PATIENCE_S):
            for _ in range(2):
                async with trio.open_nursery() as nursery:
                    for host in self._hosts:
                        nursery.start_soon(SyncBarrier(host.device).wait, None)
            return
        state = [(each.ledger.tip.number, len(each.ledger.pending)) for each in (h.device for h in self._hosts)]
        raise Stalled(f"`sync` does not end; each device's version and pending updates are {state}")

    async def _until(self, condition, what, every_s=0.1):
        deadline_s = trio.current_time() + PATIENCE_S
        while not condition():
            if trio.current_time() > deadline_s:
                raise Stalled(f"still waiting for {what}")
            await trio.sleep(every_s)
