"""A lone device on a virtual clock, under the default policy."""

import time

import pytest
import trio

from oceanfs.history.policy import DAY_S, HOUR_S, SECOND_NS
from testkit.lone_voter import found, running
from testkit.simulation.machines import simulated


@pytest.mark.parametrize("years", [-5, 5])
async def test_a_clock_that_is_years_wrong_for_an_hour_costs_no_hourly_version(tmp_path, autojump_clock, years):
    async def write(name):
        solo.put(name, b"")
        await solo.commit()
        return solo.ledger.tip.number

    with simulated([]), pytest.MonkeyPatch.context() as patch:
        true_ns, skew_ns = time.time_ns, 0
        patch.setattr(time, "time_ns", lambda: true_ns() + skew_ns)
        found(tmp_path / "store", time.time_ns())
        async with running(tmp_path / "store") as solo, trio.open_nursery() as nursery:
            nursery.start_soon(solo.device.thinner.run)
            retained, hourly = solo.ledger.retained, []
            for hour in range(3):
                fleeting = await write(f"early-{hour}")
                hourly.append(await write(f"late-{hour}"))
                await trio.sleep(HOUR_S)
            await write("just before")
            skew_ns = years * 365 * DAY_S * SECOND_NS
            await write("misdated")
            await trio.sleep(HOUR_S)
            skew_ns = 0
            hourly.append(await write("afterwards"))
            await trio.sleep(HOUR_S)
            await write("newest")
            assert all(map(retained.is_kept, hourly))

            await trio.sleep(DAY_S)
            assert all(map(retained.is_kept, hourly))
            assert not retained.is_kept(fleeting)
            nursery.cancel_scope.cancel()
