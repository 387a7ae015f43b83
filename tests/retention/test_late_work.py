"""Work that commits long after it was written leaves time to go back. One device, on a clock that the test moves."""

import time

from oceanfs.history.policy import DAY_S, HOUR_S, SECOND_NS
from testkit.lone_voter import found, running
from testkit.simulation.machines import EPOCH_NS


async def test_the_version_that_week_old_work_replaces_stays_for_a_day(tmp_path, monkeypatch):
    elapsed_s = 60
    monkeypatch.setattr(time, "time_ns", lambda: EPOCH_NS + elapsed_s * SECOND_NS)
    found(tmp_path / "store", EPOCH_NS)

    async def is_kept_after(wait_s):
        nonlocal elapsed_s
        elapsed_s += wait_s
        await solo.device.thinner._thin(time.time_ns(), solo.ledger.tip.number)
        return solo.ledger.retained.is_kept(seen) and seen in solo.ledger.retained.numbers(0, seen + 1)

    async with running(tmp_path / "store") as solo:
        solo.put("letter", b"good")
        await solo.commit()
        seen, elapsed_s = solo.ledger.tip.number, elapsed_s + 60
        solo.put("letter", b"wrecked")
        solo.workspace.publisher.publish()
        elapsed_s += 7 * DAY_S
        await solo.commit()
        assert await is_kept_after(HOUR_S)
    async with running(tmp_path / "store") as solo:
        assert await is_kept_after(22 * HOUR_S)
        assert not await is_kept_after(2 * HOUR_S)
