"""A full voter and two lazy readers, of which one holds replicas for the other."""

import os
from collections.abc import Iterator
from contextlib import closing
from itertools import count

import pytest

from oceanfs import OceanError
from testkit.devices import Device, Fleet, apart, wait_for
from tests.tree.planting import commit, enlist, is_local, read

MIB = 1 << 20

_names = (f"held-{number}" for number in count())


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("holds"))) as fleet:
        fleet.founder().mount()
        for name in ("hal", "ida"):
            enlist(fleet, name, lazy=True)
        yield fleet


@pytest.fixture
def three(devices: Fleet) -> Iterator[list[Device]]:
    _, hal, ida = devices.devices
    with devices.watched():
        yield devices.devices
        for holder in {each.device for each in ida.status().held_by}:
            ida.client.unhold(holder)
        for key in ("hold_size", "hold_time"):
            hal.configure(key)


@pytest.fixture
def path(three: list[Device]) -> str:
    """A directory with a file of 1 MiB."""
    ann, *others = three
    (ann.root / (name := next(_names))).mkdir()
    ann.sync()
    commit(ann, f"{name}/file", os.urandom(MIB), *others)
    for device in others:
        device.sync()
    return name


def outlasts_eviction(device: Device, path: str) -> bool:
    device.client.evict("")
    return is_local(device, path)


def test_what_is_held_is_kept_current_and_read_with_the_voter_gone(three: list[Device], path: str) -> None:
    ann, hal, ida = three
    assert "hal holds" in ida.ctl("hold", "hal", path, "--for", "2h").stderr
    assert outlasts_eviction(hal, f"{path}/file") and not hal.client.pins()
    (ann.root / path).rename(ann.root / (moved := f"{path}-moved"))
    ann.sync()
    commit(ann, f"{moved}/larger-than-the-cache", data := os.urandom(5 * MIB), hal, ida)
    wait_for(lambda: is_local(hal, f"{moved}/larger-than-the-cache"), "hal to fetch the new file")
    wait_for(lambda: f"It holds {moved} (6" in hal.ctl("status").stdout, "hal to count it")
    wait_for(lambda: f"hal holds {moved} for it" in ida.ctl("status").stdout, "ida to show the new name")
    ida.sync()
    with apart(ann):
        hal.client.evict("")
        hal.kill()
        (hold,) = hal.start().status().holding
        assert (hold.device, hold.path) == ("ida", moved) and 7000 < hold.left_s <= 7200
        hal.client.evict("")
        wait_for(lambda: "hal" in ida.neighbours(), "hal to be back")
        assert read(ida, f"{moved}/larger-than-the-cache") == data
        ida.ctl("unhold", "hal", moved)
    assert hal.status().holding == ida.status().held_by == ()
    assert not outlasts_eviction(hal, f"{moved}/file")


def test_a_hold_is_cut_to_the_holders_limit_and_ends_then_though_the_holder_was_off(
    three: list[Device], path: str
) -> None:
    _, hal, ida = three
    hal.configure("hold_time", "10m")
    assert ida.client.hold("hal", path, duration_s=3600).duration_s == 600
    hal.configure("hold_time", "1s")
    wait_for(lambda: not hal.status().holding, "a lowered limit to end the hold")
    ida.client.hold("hal", path, duration_s=3600)
    hal.stop()
    wait_for(lambda: not ida.status().held_by, "the time to be up")
    hal.start()
    wait_for(lambda: not hal.status().holding, "hal to let go")
    assert not outlasts_eviction(hal, f"{path}/file")


def test_what_is_too_large_is_refused_or_let_go_and_never_fetched(three: list[Device], path: str) -> None:
    ann, hal, ida = three
    for size in ("0", "900K"):
        hal.configure("hold_size", size)
        with pytest.raises(OceanError, match="hal has no room"):
            ida.client.hold("hal", path, duration_s=60)
    assert not is_local(hal, f"{path}/file")
    hal.configure("hold_size", "1.5M")
    for held in (f"{path}/file", path):  # a file counts once
        assert ida.client.hold("hal", held, duration_s=3600).complete
    commit(ann, f"{path}/more", os.urandom(MIB), hal)
    wait_for(lambda: [each.path for each in hal.status().holding] == [f"{path}/file"], "the directory to be let go")
    assert not is_local(hal, f"{path}/more")


def test_a_full_device_just_confirms(three: list[Device]) -> None:
    ann, _, ida = three
    assert ida.json("hold", "ann", "--for", "30d") == {"duration_s": 30 * 86_400, "complete": True}
    assert [(each.device, each.path) for each in ida.status().held_by] == [("ann", ".")]
    assert not ann.status().holding


def test_a_holder_that_cannot_fetch_says_so_and_fetches_later(three: list[Device], path: str) -> None:
    ann, hal, ida = three
    with apart(ann):
        assert "has not fetched all" in ida.ctl("hold", "hal", path, code=1).stderr
    wait_for(lambda: is_local(hal, f"{path}/file"), "hal to fetch it")


def test_a_hold_that_cannot_be_asked_for_says_why(three: list[Device], path: str) -> None:
    _, _, ida = three
    for device, wanted, duration_s, cause in (
        ("ida", path, 60, "This device is ida"),
        ("nobody", path, 60, "no device named"),
        ("hal", "absent", 60, "There is no '/absent'"),
        ("hal", path, 0.1, "from a second to a year"),
    ):
        with pytest.raises(OceanError, match=cause):
            ida.client.hold(device, wanted, duration_s=duration_s)
    with pytest.raises(OceanError, match="holds no such replica"):
        ida.client.unhold("hal")
    with apart(ida), pytest.raises(OceanError, match="cannot connect to hal"):
        ida.client.hold("hal", path, duration_s=60)
