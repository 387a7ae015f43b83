"""Limits that take too many requests to reach through a mount, and costs counted in blocks instead of seconds."""

import errno

import pytest

from oceanfs.volume.inode import ROOT
from testkit.devices import fails_with
from testkit.memory_store import MemoryStore
from testkit.working_copy import WorkingCopyDriver


def pretend(disk, ino, **counts):
    disk.layers.shared.put_inode(ino, disk.layers.inode(ino)._replace(**counts))


def test_a_file_has_at_most_65000_links():
    disk = WorkingCopyDriver(MemoryStore())
    pretend(disk, disk.create("file"), links=64_999)
    disk.link("file", "last")
    before = disk.write_out().root
    with fails_with(errno.EMLINK):
        disk.link("file", "too-many")
    assert disk.write_out().root == before
    disk.rename("last", "renamed")
    disk.unlink("renamed")
    disk.link("file", "last-again")
    assert disk.stat("file").links == 65_000


def test_subdirectories_do_not_count_against_the_link_limit():
    disk = WorkingCopyDriver(MemoryStore())
    pretend(disk, ROOT, children=65_000, subdirectories=65_000)
    disk.mkdir("another")
    assert disk.stat("").subdirectories == 65_001


@pytest.fixture(scope="module")
def wide_store():
    disk = WorkingCopyDriver(MemoryStore())
    disk.mkdir("wide")
    for number in range(10_000):
        disk.create(f"wide/{number}")
    disk.write_out()
    assert len(disk.store.blocks) > 100
    return disk.store


CHANGES = {
    "create": lambda disk: disk.create("wide/5000-new"),
    "unlink": lambda disk: disk.unlink("wide/5000"),
    "write": lambda disk: disk.put("wide/5000", b"data"),
    "rename the directory": lambda disk: disk.rename("wide", "renamed"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_one_change_in_a_wide_directory_touches_a_few_blocks(wide_store, change):
    store = MemoryStore(dict(wide_store.blocks))
    store.rows = dict(wide_store.rows)
    disk = WorkingCopyDriver(store, first_number=1 << 50)
    change(disk)
    disk.write_out()
    assert store.reads <= 10
    assert 0 < store.writes <= 10
