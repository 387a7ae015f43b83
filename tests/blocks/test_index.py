"""OCEANFS_INDEX_DAMAGES=N damages the index in N ways in each setting."""

import errno
import mmap
import os
import subprocess
import sys
from pathlib import Path
from random import Random

import pytest
import trio

from oceanfs.blocks.index import LmdbIndex, NoAddressSpace
from oceanfs.blocks.packs import PackLog
from oceanfs.blocks.scrub import check_index
from oceanfs.blocks.store import RowChange
from tests.blocks.samples import state

ROWS = {b"k/%02d" % number: b"value %02d" % number for number in range(50)}


@pytest.mark.parametrize("when", ["at start", "running"])
@pytest.mark.parametrize("size", ["small", "large"])
def test_damage_to_the_index_is_noticed_instead_of_spoiling_or_hiding_rows(tmp_path, size, when):
    cases = os.environ.get("OCEANFS_INDEX_DAMAGES", "30")
    command = [sys.executable, "-m", "tests.blocks.index_damage", tmp_path, size, when, cases]
    ran = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    lines = ran.stdout.splitlines()
    assert [line for line in lines if line.startswith(("wrong", "failed"))] == [], ran.stderr
    assert any(line.startswith("rebuilt") for line in lines)


@pytest.fixture
async def rotten(disk):
    for row in ROWS.items():
        disk.store.write([RowChange(*row)])
    await disk.store.checkpoint()
    with (disk.directory / "index" / "data.mdb").open("r+b") as file:
        os.pwrite(file.fileno(), b"V", file.read().index(b"value 25"))
    return disk.store


async def test_a_rebuild_on_a_full_disk_answers_from_memory(rotten, monkeypatch):
    def full(index):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("oceanfs.blocks.store.CHECKPOINT_ROWS", 10)
    monkeypatch.setattr(LmdbIndex, "save_frozen", full)
    assert state(rotten) == ROWS
    assert rotten.rebuilds == 1


async def test_half_a_rebuild_is_never_taken_for_the_index(rotten):
    def failing(packs, start, scan=PackLog.scan):
        yield from list(scan(packs, start))[:10]
        raise OSError(errno.EMFILE, "too many files")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PackLog, "scan", failing)
        with pytest.raises(OSError, match="too many"):
            rotten.get(b"k/25")
    assert state(rotten) == ROWS


@pytest.mark.parametrize("small_rows", [0, 1000], ids=["by the scrub", "at the start"])
async def test_an_outdated_page_of_sound_rows_is_found(disk, monkeypatch, small_rows):
    monkeypatch.setattr("oceanfs.blocks.index.SMALL_INDEX_ROWS", small_rows)
    keys = [b"k/%03d" % number for number in range(600)]
    disk.store.write(RowChange(key, b"earlier" if key == b"k/300" else b"") for key in keys)
    await disk.store.checkpoint()
    disk.store.write([RowChange(b"k/300", b"present")])
    disk.close()
    data = bytearray((path := disk.directory / "index" / "data.mdb").read_bytes())
    old, new = (data.index(value) // mmap.PAGESIZE * mmap.PAGESIZE for value in (b"earlier", b"present"))
    data[new + 8 : new + mmap.PAGESIZE] = data[old + 8 : old + mmap.PAGESIZE]  # all but the page's number
    path.write_bytes(data)
    store = disk.open()
    if not small_rows:
        await check_index(store)
    assert (store.get(b"k/300"), store.rebuilds) == (b"present", 1)


async def test_changes_during_an_audit_are_not_taken_for_damage(disk):
    random, pauses = Random(0), []

    async def change(size_bytes):
        pauses.append(size_bytes)
        keys = [b"k/%d" % random.randrange(3000) for _ in range(1000)]
        disk.store.write(RowChange(key, random.choice([None, b"a", b"b", b"c"])) for key in keys)
        await disk.store.checkpoint()

    await change(0)
    await check_index(disk.store, change)
    assert len(pauses) > 3
    assert not disk.store.rebuilds


async def test_the_map_grows_with_the_index_while_it_is_read(disk, monkeypatch):
    async def keep_reading():
        while True:
            assert disk.store.get(b"k/first") == b"1"
            await trio.lowlevel.checkpoint()

    monkeypatch.setattr("oceanfs.blocks.index.MAP_STEP_BYTES", 16 * mmap.PAGESIZE)
    disk.store.write([RowChange(b"k/first", b"1")])
    await disk.store.checkpoint()
    rows = {b"k/%d" % number: bytes(mmap.PAGESIZE) for number in range(200)}
    disk.store.write(RowChange(*row) for row in rows.items())
    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_reading)
        await disk.store.checkpoint()
        nursery.cancel_scope.cancel()
    disk.close()
    assert (state(disk.open()), disk.store.rebuilds) == ({b"k/first": b"1", **rows}, 0)


def test_an_index_that_does_not_fit_the_address_space_says_so(disk, monkeypatch):
    disk.close()
    monkeypatch.setattr("oceanfs.blocks.index.MAP_STEP_BYTES", 1 << 60)
    with pytest.raises(NoAddressSpace, match="ulimit -v"):
        disk.open()
