"""A disk that gives no space back, as under a filesystem's own snapshots. One device, on a virtual clock."""

import os
import time

import trio

from oceanfs.blocks.space import Space
from testkit.lone_voter import found, running
from testkit.simulation.machines import simulated

MIB = 1 << 20


async def test_the_rest_of_the_history_stays_when_dropping_some_has_freed_nothing(
    tmp_path, autojump_clock, monkeypatch
):
    monkeypatch.setattr(Space, "pack_bytes", MIB // 4)
    with simulated([]):
        found(tmp_path / "store", time.time_ns())
        async with running(tmp_path / "store") as solo, trio.open_nursery() as nursery:
            for _ in range(12):
                solo.put("file", os.urandom(MIB))
                await solo.commit()
            monkeypatch.setattr(Space, "spare_bytes", -MIB)
            nursery.start_soon(solo.device.shedder.run)
            for _ in range(5):
                assert not await solo.workspace.ask_for_room(MIB)
                solo.put("small", os.urandom(10))
                await trio.sleep(60)
            nursery.cancel_scope.cancel()
            assert 1 < next(solo.ledger.retained.numbers(0, 99)) < 8
