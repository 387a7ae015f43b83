"""A steady writer's intermediate states are thinned within minutes, and a person's saves are not."""

import os
import time

import pytest
import trio

from oceanfs.volume.extents import read_content
from oceanfs.volume.records import Records
from testkit.lone_voter import found, running
from testkit.simulation.machines import simulated


@pytest.mark.parametrize("way", ["append", "overwrite", "save"])
async def test_only_the_saves_and_the_last_minutes_stay(tmp_path, autojump_clock, way):
    with simulated([]):
        found(tmp_path / "store", time.time_ns())
        async with running(tmp_path / "store") as solo, trio.open_nursery() as nursery:
            nursery.start_soon(solo.device.thinner.run)
            ino, saves = solo.create("steady", data=bytes(100)), {}
            for step in range(330):
                if way == "save":
                    solo.create("steady.new", data=os.urandom(100))
                    solo.rename("steady.new", "steady")
                else:
                    solo.working.write(ino, None if way == "append" else 0, os.urandom(100), time.time_ns())
                await solo.commit()
                if step % 50 in (10, 11, 12):
                    solo.put("letter", text := b"draft %d" % step)
                    await solo.commit()
                    saves[solo.ledger.tip.number] = text
                await trio.sleep(2)
            nursery.cancel_scope.cancel()
            await solo.device.collector.collect(force=False)

            kept = list(solo.ledger.retained.numbers(0, solo.ledger.tip.number + 1))
            assert len([number for number in kept if 40 < number < 140]) < 20
            assert len([number for number in kept if number > solo.ledger.tip.number - 60]) == 60
            for number, text in saves.items():
                state = Records(solo.workspace.timeline.version(number).tree)
                assert read_content(solo.node_store, state[state.find(b"letter")].content, 0, 100) == text
