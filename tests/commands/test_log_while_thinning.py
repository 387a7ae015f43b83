"""History is thinned while `log` is halfway down it."""

import stat
import time

from oceanfs.api.history import ReadLog
from oceanfs.commands.handlers import Context
from oceanfs.commands.history import log
from oceanfs.history.policy import DAY_S, SECOND_NS
from oceanfs.volume.inode import MOUNTING_USER, ROOT, Inode, Link
from testkit.simulation.cluster import run_cluster


def test_the_changes_of_versions_that_are_dropped_meanwhile_go_to_the_next_that_is_kept(monkeypatch):
    async def experiment(cluster):
        device, now_ns = cluster.voters[0], time.time_ns()
        empty = Inode(stat.S_IFREG | 0o644, MOUNTING_USER, MOUNTING_USER, now_ns, now_ns, now_ns)
        for number in range(1, 7):
            device.workspace.working.names.create(Link(ROOT, b"%d" % number), empty)
            device.workspace.publisher.publish()
            await device.changed.until(lambda number=number: device.ledger.tip.number == number)
        context, make_entry = Context(device, None, None, None, None), log._entry

        async def entry_then_thin(*arguments):
            entry = await make_entry(*arguments)
            if entry.version == 5:
                device.ledger.thin(time.time_ns() + 2 * DAY_S * SECOND_NS, 6)
            return entry

        monkeypatch.setattr(log, "_entry", entry_then_thin)
        return [(await log.read_log(context, ReadLog(""))).entries for _ in range(2)]

    during, after = run_cluster([], 0, experiment)
    assert len(after) < 7
    assert during == after
