"""What is written while an action is being planned stops it only if it is in the action's way."""

import pytest

from oceanfs.api.actions import PlannedChange
from oceanfs.commands.actions.running import is_overtaken
from tests.merge.fleet import Fleet

WRITES = {
    "elsewhere": (lambda device: device.put("other", b"new"), False, False),
    "beside a changed file": (lambda device: device.put("top/other", b"new"), False, True),
    "to a changed file": (lambda device: device.put("top/file", b"new"), True, True),
    "into a removed directory": (lambda device: device.put("top/going/file", b"new"), True, True),
    "a move of what is above": (lambda device: device.rename("top", "moved"), True, True),
}


@pytest.mark.parametrize("name", WRITES)
def test_only_a_write_in_the_way_overtakes(name):
    device, (write, *expected) = Fleet(1).devices[0], WRITES[name]
    device.mkdir("top")
    device.mkdir("top/going")
    device.put("top/file", b"old")
    before = device.write_out()
    write(device)
    changes = [PlannedChange("modified", "top/file", None, ""), PlannedChange("removed", "top/going", None, "")]
    assert [is_overtaken(before, device.write_out(), top, changes) for top in (None, b"top")] == expected
    assert is_overtaken(before, device.write_out(), None, changes, {b"top/file"}) == (
        expected[0] and name != "to a changed file"
    )
