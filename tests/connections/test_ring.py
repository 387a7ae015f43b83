"""Five devices, of which one votes. While it takes no children, or is away, only the ring connects them."""

import os
from collections.abc import Iterator
from contextlib import closing

import pytest

from testkit.devices import Device, Fleet, apart, settle, wait_for, wait_until_connected


def is_ring(devices: list[Device]) -> bool:
    sides = zip(devices, [*devices[1:], devices[0]], [devices[-1], *devices], strict=False)
    return all(device.neighbours() == {after.name, before.name} for device, after, before in sides)


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("ring"))) as fleet:
        admin = fleet.founder()
        admin.configure("fan_out", "0")
        for number in range(4):
            fleet.invited(admin, f"d{number}", voter=False)
        yield fleet


@pytest.fixture
def ring(devices: Fleet) -> Iterator[list[Device]]:
    """In order, from the voter."""
    ids = {member.name: member.id for member in devices.devices[0].status().members}
    with devices.watched():
        yield sorted(devices.devices, key=lambda device: (ids[device.name] < ids["ann"], ids[device.name]))


def test_each_device_comes_to_have_two_connections_and_reaches_all(ring: list[Device]) -> None:
    wait_for(lambda: is_ring(ring), "a ring")
    wait_until_connected(*ring)
    wait_for(lambda: all(device.status().quorum for device in ring), "word of the voter")


def test_work_commits_and_is_read_from_across_the_ring(ring: list[Device]) -> None:
    wait_for(lambda: is_ring(ring), "a ring")
    writer, reader = ring[2].mount(), ring[4].mount()
    (writer.root / "file").write_bytes(data := os.urandom(2 << 20))
    version = writer.sync()
    assert reader.sync() >= version
    assert (reader.root / "file").read_bytes() == data
    wait_for(lambda: writer.status().copies == len(ring), "word of every copy")
    wait_for(lambda: is_ring(ring), "a ring still")  # A slow fetch calls other members for a while.


def test_members_that_are_away_are_skipped_and_taken_back(ring: list[Device]) -> None:
    away = [ring[1], ring[2]]
    present = [device for device in ring if device not in away]
    with apart(*away):
        wait_for(lambda: is_ring(present), "a smaller ring")
        (ring[4].mount().root / "meanwhile").write_bytes(data := os.urandom(1 << 20))
        settle(*present)
    ring[2].mount().sync()
    assert (ring[2].root / "meanwhile").read_bytes() == data
    wait_for(lambda: is_ring(ring), "the whole ring again")


def test_a_tree_takes_the_place_of_the_ring_which_returns_when_no_voter_is_in_reach(ring: list[Device]) -> None:
    voter, *others = ring
    voter.configure("fan_out")
    wait_for(lambda: all(device.status().depth for device in others), "a tree")
    wait_for(lambda: sum(len(device.neighbours()) for device in ring) == 2 * len(others), "no other connection")
    with apart(voter):
        wait_for(lambda: is_ring(others), "a ring")
        (others[0].mount().root / "no-voter").write_text("shared all the same")
        wait_for((others[2].mount().root / "no-voter").exists, "the file to go round")
    settle(*ring)
