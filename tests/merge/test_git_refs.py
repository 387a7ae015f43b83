"""A git branch moved on several sides, loose or packed."""

from itertools import product

import pytest

from tests.merge.fleet import Fleet, without_tag
from tests.merge.refs import HEADS, branches, make_bare, move_branch, pack_refs

OLD = b"0" * 40


def tip_of(device):
    return device.name.encode() * 40


def perform(device, steps, is_split):
    for _ in steps:
        if is_split:
            device.publish()
    device.publish()


def repository(size, is_packed):
    fleet = Fleet(size)
    make_bare(fleet.devices[0])
    fleet.devices[0].put(f"{HEADS}/main", OLD + b"\n")
    perform(fleet.devices[0], pack_refs(fleet.devices[0]) if is_packed else (), is_split=False)
    fleet.settle()
    return fleet


def shown(device):
    return sorted((without_tag(name), tip) for name, tip in branches(device).items())


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("is_packed", [False, True], ids=["loose", "packed"])
@pytest.mark.parametrize("is_split", [False, True], ids=["whole", "split"])
def test_each_sides_last_tip_becomes_one_branch_whoever_packs(size, is_packed, is_split):
    for packs in product([False, True], repeat=size):
        fleet = repository(size, is_packed)
        for device, does_pack in zip(fleet.devices, packs, strict=True):
            for tip in (tip_of(device)[:-1] + b"0", tip_of(device)):
                perform(device, move_branch(device, "main", tip), is_split)
            perform(device, pack_refs(device) if does_pack else (), is_split)
        fleet.settle()
        first, *others = fleet.devices
        wanted = [("main", tip_of(first))] + [(f"main.conflict-{other.name}", tip_of(other)) for other in others]
        assert shown(first) == wanted, packs


@pytest.mark.parametrize("is_split", [False, True], ids=["whole", "split"])
def test_packing_on_one_side_and_a_commit_on_the_other_is_no_conflict(either_order, is_split):
    a, b = repository(2, is_packed=False).devices
    perform(a, pack_refs(a), is_split)
    perform(b, move_branch(b, "main", tip_of(b)), is_split)
    either_order(a, b)
    assert (shown(a), a.conflicts()) == ([("main", tip_of(b))], [])
