"""What counts as a mass change, and for how long the state before one is kept. One device, on a virtual clock."""

import time

import pytest
import trio

from oceanfs.history.policy import DAY_S
from testkit.lone_voter import found, running
from testkit.simulation.machines import simulated


@pytest.fixture
async def solo(tmp_path):
    with simulated([]):
        found(tmp_path / "store", time.time_ns())
        async with running(tmp_path / "store") as solo:
            yield solo


async def write(solo, numbers, data):
    for number in numbers:
        solo.put(f"file-{number}", data)
    await solo.commit()
    await solo.device.changed.until(lambda: solo.device.replicator.is_complete)
    await solo.device.loss_watcher.catch_up()
    return solo.ledger.tip.number


def safeguarded(solo):
    return [each.number for each in solo.ledger.retained.local.safeguards]


@pytest.mark.parametrize(
    ("files", "changed", "is_mass"), [(19, 19, False), (20, 20, True), (90, 29, False), (90, 30, True)]
)
async def test_it_takes_twenty_files_and_a_third_of_all(solo, autojump_clock, files, changed, is_mass):
    before = await write(solo, range(files), b"old")
    await write(solo, range(changed), b"new")
    assert safeguarded(solo) == [before] * is_mass


async def test_a_third_of_the_bytes_is_enough(solo, autojump_clock):
    await write(solo, range(100, 400), b"small")
    before = await write(solo, range(20), b"large" * 1000)
    await write(solo, range(20), b"")
    assert safeguarded(solo) == [before]


async def test_a_slow_wave_keeps_the_last_version_with_all_its_files_whole(solo, autojump_clock):
    await write(solo, [100], b"draft")
    await write(solo, [100], b"an ordinary edit, just before")
    await write(solo, range(30), b"old")
    before = await write(solo, range(30, 60), b"old")
    for round in range(3):
        for number in range(60):
            await trio.sleep(0 if round else 5)
            await write(solo, [number], b"round %d" % round)
    assert safeguarded(solo) == [before]


async def test_edits_that_are_minutes_apart_and_short_lived_files_are_no_mass_change(solo, autojump_clock):
    await write(solo, range(30), b"old")
    for number in range(30):
        await trio.sleep(120)
        await write(solo, [number], b"new")
    for number in range(100, 160):
        await write(solo, [number], b"scratch")
        solo.unlink(f"file-{number}")
    assert safeguarded(solo) == []


async def test_the_state_before_is_kept_for_thirty_days(solo, autojump_clock, nursery):
    nursery.start_soon(solo.device.thinner.run)
    before = await write(solo, range(20), b"old")
    await write(solo, range(20), b"new")
    await trio.sleep(29 * DAY_S)
    assert solo.ledger.retained.is_kept(before)
    await trio.sleep(2 * DAY_S)
    assert not solo.ledger.retained.is_kept(before)
