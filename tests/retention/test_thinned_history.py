"""Everything that reads history, when there are holes in it."""

import os
import time
from datetime import UTC, datetime
from itertools import count, pairwise

import pytest

import oceanfs
from oceanfs.errors import OceanError
from testkit.archives import stored_bytes
from testkit.devices import Device, Fleet, settle, wait_for
from tests.commands.test_bundles import carry, pack
from tests.faults.test_dropped_history import MIB
from tests.group.test_recovery import leave_behind, reconnect
from tests.trees import texts

PERIOD_S = 2


def kept_on(device: Device) -> list[int]:
    return [entry.version for entry in device.client.log()][::-1]


def test_each_way_of_reading_history_passes_over_what_was_thinned(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "bulk").write_bytes(os.urandom(MIB))
    ann.sync()
    period = time.time() // PERIOD_S
    wait_for(lambda: time.time() // PERIOD_S > period, "a period to end, so that a version with the bulk is kept")
    laptop, courier = fleet.lazy(ann, "laptop"), fleet.invited(ann, "courier", "reader").mount()
    volume, states, times = oceanfs.open(ann.state), {}, {}
    ann.client.set_retention(f"all:1s {PERIOD_S}s:forever")
    for step in count():
        number = volume.commit(oceanfs.always().write(f"file-{step}", b"one version")).version.number
        ann.sync()
        states[number], times[number] = set(os.listdir(ann.root)), datetime.now(UTC).isoformat()
        if step == 0:
            settle(ann, courier)
            courier.go_offline()
        kept = [each for each in kept_on(ann) if each in states]
        if any(each not in kept and min(kept) < each for each in states):
            break
    ann.client.set_retention("forever")
    settle(ann, laptop)
    ann.client.gc()
    kept = kept_on(ann)
    low, dropped = next((one, other) for one, other in pairwise(states) if one in kept and other not in kept)
    high = min(each for each in kept if each > low)
    added = set(os.listdir(ann.root / ".snapshots" / str(high))) - states[low]
    assert states[dropped] - states[low] <= added

    for device in (ann, laptop):
        assert kept_on(device) == kept
        (entry,) = (each for each in device.client.log() if each.version == high)
        assert (entry.since, {change.path for change in entry.changes}) == (low, added)
        assert {change.path for change in device.client.diff(str(low), str(high))} == added
        assert set(os.listdir(device.root / ".snapshots")) == set(map(str, kept[-20:]))
        assert not (device.root / ".snapshots" / str(dropped)).exists()
        assert set(os.listdir(device.root / ".snapshots" / f"@{times[dropped]}")) == states[low]
        with pytest.raises(OceanError, match=f"dropped; the next that is kept is {high}"):
            device.client.restore("", str(dropped))
    assert volume.stat("bulk", at=oceanfs.Where(max_number=dropped)).version.number == low
    event = volume.watch(after=low).next()
    assert (event.version.number, {change.path for change in event.changes}) == (high, added)

    assert pack(ann, courier).stat().st_size < MIB // 2
    carry(ann, courier)
    assert set(os.listdir(courier.root)) == set(os.listdir(ann.root))
    assert courier.client.fsck().clean

    laptop.client.restore("", f"@{times[dropped]}")
    settle(laptop, ann)
    assert set(os.listdir(ann.root)) == states[low]


def test_a_device_whose_thinning_lags_does_not_miss_what_the_others_have_collected(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    laptop, courier = fleet.lazy(ann, "laptop"), fleet.invited(ann, "courier", "reader")
    ann.client.set_retention("all:3s")
    settle(ann, laptop, courier)
    courier.go_offline()
    laptop.go_offline()
    for step in range(4):
        (ann.root / "file").write_text(str(step))
        last = ann.sync()
    wait_for(lambda: ann.client.gc(force=True) and kept_on(ann) == [last], "the earlier versions to go")
    carry(ann, courier)
    assert kept_on(courier) == [last]
    assert courier.client.fsck().clean
    laptop.go_online()
    laptop.sync()
    assert kept_on(laptop)[-1] == last  # It may list more, if ann has not yet collected those.
    assert [each["path"] for each in laptop.json("find", "file")] == ["file"]


def test_a_file_that_is_open_in_the_past_outlasts_its_version(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "old").write_bytes(data := os.urandom(MIB))
    number = ann.sync()
    ann.restart()  # so that no cache has it
    (ann.root / "old").unlink()
    with (ann.root / ".snapshots" / str(number) / "old").open("rb") as file:
        ann.client.drop_history()
        ann.client.gc()
        assert stored_bytes(ann) > MIB
        assert file.read() == data
    wait_for(lambda: ann.client.gc() and stored_bytes(ann) < MIB // 2, "the closed file to be collected")


@pytest.mark.parametrize("is_base_gone", [False, True])
def test_an_old_voter_brings_back_its_work_though_both_sides_have_thinned(fleet: Fleet, is_base_gone: bool) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    (ann.root / "folder").mkdir()
    (ann.root / "folder/shared").write_text("as it was")
    (ann.root / "doomed").write_text("deleted on one side")
    ann.client.set_retention("all:1s")
    key = leave_behind(bob, ann)
    bob.client.recover(key)
    (ann.root / "doomed").unlink()
    for device in (ann, bob):
        for step in range(3):
            (device.root / "folder" / device.name).write_text(f"step {step}")
            number = device.sync()
        wait_for(lambda device=device, number=number: device.client.retention().oldest == number, "thinning")
        device.client.gc(force=is_base_gone)
    if is_base_gone:
        ann.restart()  # so that no cache has it
    reconnect(ann, bob)
    settle(ann, bob)
    expected = {"diary": "shared\n", "folder/shared": "as it was", "folder/ann": "step 2", "folder/bob": "step 2"}
    for device in (ann, bob):
        assert texts(device.root) == expected | ({"doomed": "deleted on one side"} if is_base_gone else {})
        assert device.client.fsck().clean
        assert not device.status().damaged_blocks
