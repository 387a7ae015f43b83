"""One folder on three machines."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from testkit.devices import ANY_PORT, Device, Fleet, run, settle, wait_for
from tests.trees import describe, grow_tree, names, texts


def test_a_tree_copied_in_on_one_device_is_on_all_and_outlives_its_deletion(fleet: Fleet, tmp_path: Path) -> None:
    source = grow_tree(tmp_path / "doc", 300)
    devices = ann, bob, cat = [fleet.device(name) for name in ("ann", "bob", "cat")]
    ann.ctl("mount", ann.root)
    ann.ctl("config", "listen", ANY_PORT)
    run("cp", "-a", source, ann.root)
    for device in (bob, cat):
        device.ctl("join", ann.ctl("invite").stdout, "--listen", ANY_PORT)
        device.ctl("mount", device.root)
    settle(*devices)
    for device in devices:
        run("diff", "-r", "--no-dereference", source, device.root / "doc")
    assert describe(cat.root / "doc") == describe(source)
    assert [member.weight for member in cat.status().members] == pytest.approx([1 / 3] * 3, abs=0.001)
    assert len({member.name for member in cat.status().members}) == 3

    bob.ctl("snapshot", "create", "before")
    run("rm", "-r", bob.root / "doc")
    settle(*devices)
    assert [names(device.root) for device in devices] == [[], [], []]
    assert describe(ann.root / ".snapshots/before/doc") == describe(source)


def test_any_two_commit_while_the_third_is_stopped_and_it_catches_up(fleet: Fleet) -> None:
    devices = fleet.mounted("ann", "bob", "cat")
    expected: dict[str, str] = {}

    def write(device: Device, absent: Device) -> None:
        for number in range(20):
            name = f"{device.name}-without-{absent.name}-{number}"
            (device.root / name).write_text(expected.setdefault(name, name * number))
        device.sync()

    for absent in devices:
        absent.stop()
        others = [device for device in devices if device is not absent]
        with ThreadPoolExecutor() as pool:
            list(pool.map(write, others, [absent] * 2))
        settle(*others)
        assert [texts(device.root) for device in others] == [expected] * 2
        absent.mount().sync()
        assert texts(absent.root) == expected
        assert len({device.status().vguid for device in devices}) == 1
    assert not devices[0].client.conflicts()


def test_what_was_fsynced_before_a_crash_reaches_the_others_after_it(fleet: Fleet) -> None:
    devices = ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    with (cat.root / "saved").open("w") as file:
        file.write("before the crash")
        file.flush()
        os.fsync(file.fileno())
    cat.kill()
    (ann.root / "meanwhile").write_text("two are enough")
    ann.sync()
    cat.mount()
    settle(*devices)
    assert texts(bob.root) == texts(cat.root) == {"saved": "before the crash", "meanwhile": "two are enough"}


def test_a_member_that_was_off_while_another_joined_learns_of_it_from_the_newcomer(fleet: Fleet) -> None:
    ann, bob, cat = fleet.mounted("ann", "bob", "cat")
    settle(ann, bob, cat)
    cat.stop()
    dan = fleet.invited(ann, "dan").mount()
    (dan.root / "hello").write_text("from dan")
    dan.sync()
    ann.stop()
    bob.stop()
    cat.mount()
    wait_for(lambda: cat.connected() == {"dan"}, "cat to accept dan")
    wait_for(lambda: texts(cat.root) == {"hello": "from dan"}, "dan's file to reach cat")
    assert {member.name: member.weight > 0 for member in cat.status().members} == {
        "ann": True,
        "bob": True,
        "cat": True,
        "dan": False,
    }
