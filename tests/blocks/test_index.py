"""OCEANFS_INDEX_DAMAGES=N damages the index in N ways in each setting."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

from oceanfs.blocks.index import Index
from oceanfs.blocks.packs import PackLog
from oceanfs.blocks.store import Change
from tests.blocks.samples import state

ROWS = {b"k/%02d" % number: b"value %02d" % number for number in range(50)}


@pytest.mark.parametrize("when", ["at start", "running"])
@pytest.mark.parametrize("size", ["small", "large"])
def test_a_damaged_index_never_gives_a_wrong_or_missing_row(tmp_path, size, when):
    cases = os.environ.get("OCEANFS_INDEX_DAMAGES", "30")
    command = [sys.executable, "-m", "tests.blocks.index_damage", tmp_path, size, when, cases]
    ran = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    lines = ran.stdout.splitlines()
    assert [line for line in lines if line.startswith(("wrong", "failed"))] == [], ran.stderr
    assert any(line.startswith("rebuilt") for line in lines)


@pytest.fixture
async def rotten(disk):
    for row in ROWS.items():
        disk.store.write([Change(*row)])
    await disk.store.checkpoint()
    with (disk.directory / "index" / "data.mdb").open("r+b") as file:
        os.pwrite(file.fileno(), b"V", file.read().index(b"value 25"))
    return disk.store


async def test_a_rebuild_on_a_full_disk_answers_from_memory(rotten, monkeypatch):
    def full(index):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("oceanfs.blocks.store.CHECKPOINT_ROWS", 10)
    monkeypatch.setattr(Index, "save_frozen", full)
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
