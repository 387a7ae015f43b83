"""Real stored bytes, damaged."""

import errno
import json
import os
import random
import shutil
import stat
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

import pytest

from oceanfs import device as replica
from oceanfs.blocks.names import name_in
from oceanfs.blocks.packs import PackLog, Position, Record, RecordKind, offset_of, pack_of
from oceanfs.blocks.store import Store
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.inode import ROOT, Inode, Link
from oceanfs.volume.keys import KeyKind, key_for
from testkit.devices import Device, Fleet, fails_with, settle, wait_for, wait_until_connected

FILES = {name: random.Random(name).randbytes(9000) for name in ("sound", "dir/rotten")}


def fill(device: Device) -> None:
    (device.root / "dir").mkdir()
    for name, data in FILES.items():
        (device.root / name).write_bytes(data)


def contents(device: Device) -> dict[str, bytes]:
    return {name: (device.root / name).read_bytes() for name in FILES}


def locate(device: Device, path: str | None) -> tuple[Path, int]:
    """Where the file's block is, or with None the root of the tree. Leaves the device stopped."""
    device.stop()
    state = StateDirectory(device.state)
    with closing(Store(state.store)) as store:
        records = replica.Device(load_identity(state.key_file), store).require_workspace().working.layers.shared
        ref = records.draft.base.root
        if path is not None:
            ref = records.draft.get(key_for(records.find(os.fsencode(path)), KeyKind.INODE)).ref
        position = store.catalog.place(name_in(ref)).position
    return state.store / "packs" / f"{position >> 32:08}.pack", (position & 0xFFFFFFFF) + 30


def flip(file: Path, offset: int) -> None:
    with file.open("r+b") as damaged:
        os.pwrite(damaged.fileno(), bytes([os.pread(damaged.fileno(), 1, offset)[0] ^ 1]), offset)


@pytest.fixture
def alone(fleet: Fleet) -> Device:
    (ann,) = fleet.mounted("ann")
    fill(ann)
    ann.sync()
    return ann


@pytest.fixture
def two(fleet: Fleet) -> list[Device]:
    devices = fleet.mounted("ann", "bob")
    fill(devices[0])
    settle(*devices)
    return devices


def test_with_no_peer_only_the_damaged_read_fails_and_fsck_names_it(alone: Device) -> None:
    alone.client.create_snapshot("kept")
    alone.sync()
    flip(*locate(alone, "dir/rotten"))
    alone.mount()
    with fails_with(errno.EIO):
        (alone.root / "dir/rotten").read_bytes()
    assert (alone.root / "sound").read_bytes() == FILES["sound"]
    assert "fsck" in alone.ctl("status").stdout

    result = alone.ctl("fsck", code=1)
    assert [line for line in result.stdout.splitlines() if line.startswith("damaged: ")] == ["damaged: dir/rotten"]
    report = json.loads(alone.ctl("fsck", "--repair", "--json", code=1).stdout)
    assert (report["paths"], report["snapshots"], report["damaged_blocks"]) == (["dir/rotten"], ["kept"], 1)

    (alone.root / "again").write_bytes(FILES["dir/rotten"])  # the same bytes are the same block
    alone.sync()
    assert alone.client.fsck().clean
    assert contents(alone) == FILES


@pytest.mark.parametrize("path", ["dir/rotten", None], ids=["a file's block", "a tree node"])
def test_a_read_heals_a_block_from_a_peer(two: list[Device], path: str | None) -> None:
    ann, bob = two
    flip(*locate(bob, path))
    assert contents(bob.mount()) == FILES
    ann.stop()
    bob.restart()
    assert contents(bob) == FILES
    assert bob.client.fsck().clean


def test_fsck_repairs_once_a_peer_is_in_reach(two: list[Device]) -> None:
    _, bob = two
    bob.go_offline()
    flip(*locate(bob, "dir/rotten"))
    assert bob.start().client.fsck(repair=True).paths == ("dir/rotten",)
    bob.go_online()
    bob.ctl("fsck", "--repair")
    bob.go_offline()
    assert contents(bob.mount()) == FILES


def test_the_scrub_finds_and_heals_rot_that_nobody_has_read(two: list[Device]) -> None:
    _, bob = two
    bob.go_offline()
    flip(*locate(bob, "dir/rotten"))
    assert bob.start().status().damaged_blocks == 0
    bob.configure("scrub_interval", "1s")
    wait_for(lambda: bob.status().damaged_blocks == 1, "the scrub")
    bob.go_online()
    wait_for(lambda: bob.status().damaged_blocks == 0, "the healing")
    bob.go_offline()
    assert contents(bob.mount()) == FILES


def test_a_device_that_lost_every_pack_gets_it_all_back(two: list[Device]) -> None:
    ann, bob = two
    bob.stop()
    for pack in (bob.state / "store/packs").iterdir():
        pack.unlink()
    assert bob.start().client.fsck(repair=True).clean
    ann.stop()
    bob.stop()
    shutil.rmtree(bob.state / "store/index")
    assert contents(bob.mount()) == FILES


def test_a_storage_device_checks_and_heals_without_the_key(fleet: Fleet, alone: Device) -> None:
    server = fleet.invited(alone, "server", "storage")
    settle(alone, server)
    server.go_offline()
    server.stop()
    (pack,) = (server.state / "store/packs").iterdir()
    os.truncate(pack, pack.stat().st_size // 2)
    report = server.start().client.fsck()
    assert (report.clean, report.paths, bool(report.versions)) == (False, (), True)
    server.go_online()
    assert server.client.fsck(repair=True).clean


def scribble(index: Path) -> None:
    chance = random.Random(1)
    for _ in range(200):
        flip(index, chance.randrange(index.stat().st_size))


INDEX_DAMAGE = {
    "deleted": lambda index: shutil.rmtree(index.parent),
    "emptied": lambda index: os.truncate(index, 0),
    "cut short": lambda index: os.truncate(index, 8192),
    "overwritten": lambda index: index.write_bytes(random.Random(1).randbytes(index.stat().st_size)),
    "scribbled on": scribble,
}


def test_a_lost_or_corrupt_index_is_rebuilt_from_the_packs(alone: Device) -> None:
    vguid = alone.status().vguid
    for kind, damage in INDEX_DAMAGE.items():
        alone.stop()
        damage(alone.state / "store/index/data.mdb")
        assert contents(alone.mount()) == FILES, kind
        assert (alone.status().vguid, alone.client.fsck().clean) == (vguid, True), kind


def test_commits_go_on_after_losing_both_a_block_and_the_index(alone: Device) -> None:
    flip(*locate(alone, "dir/rotten"))
    shutil.rmtree(alone.state / "store/index")
    assert alone.mount().client.fsck(repair=True).paths == ("dir/rotten",)
    (alone.root / "later").write_text("work")
    alone.sync()
    (alone.root / "dir/rotten").unlink()
    alone.client.drop_history()
    alone.client.gc()
    assert (alone.client.fsck().clean, alone.status().damaged_blocks) == (True, 0)


def test_any_one_bad_page_and_a_lost_index_together_are_repaired(two: list[Device]) -> None:
    ann, bob = two
    bob.stop()
    (pack,) = (bob.state / "store/packs").iterdir()
    sound, versions = pack.read_bytes(), [entry.vguid for entry in ann.client.log()]
    for start in range(0, len(sound), 4096):
        shutil.rmtree(bob.state / "store")
        pack.parent.mkdir(parents=True)
        pack.write_bytes((sound[:start] + bytes(4096) + sound[start + 4096 :])[: len(sound)])
        assert bob.start().client.fsck(repair=True).clean, start
        assert [entry.vguid for entry in bob.client.log()][-len(versions) :] == versions, start
        assert contents(bob.mount()) == FILES, start
        bob.stop()


def test_a_block_that_no_member_has_stops_no_commit(fleet: Fleet, alone: Device) -> None:
    flip(*locate(alone, "dir/rotten"))
    bob, cat = (fleet.invited(alone.mount(), name).mount() for name in ("bob", "cat"))
    (alone.root / "dir/later").write_text("work")
    settle(alone, bob, cat)
    assert (cat.root / "dir/later").read_text() == "work"
    assert cat.client.fsck().paths == ("dir/rotten",)


def kill_just_after_fsync(device: Device, name: str, data: bytes) -> None:
    with suppress(OSError), (device.root / name).open("wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())
        device.kill()


def last_record(device: Device, is_wanted: Callable[[Record], bool]) -> tuple[Path, int]:
    with closing(PackLog(device.state / "store/packs")) as log:
        *_, record = filter(is_wanted, log.scan(Position(0)))
    return device.state / f"store/packs/{pack_of(record.position):08}.pack", offset_of(record.position) + 30


def test_rot_in_the_last_fsync_before_a_kill_is_reported(alone: Device) -> None:
    kill_just_after_fsync(alone, "last", data := os.urandom(12_000))
    flip(*last_record(alone, lambda record: record.kind == RecordKind.BLOCK and len(record.payload) > len(data)))
    assert alone.mount().client.fsck().paths == ("last",)
    assert contents(alone) == FILES


def test_a_damaged_journal_costs_only_its_edits_and_is_reported_until_a_repair(alone: Device) -> None:
    alone.stop()
    state = StateDirectory(alone.state)
    with closing(Store(state.store)) as store:  # a daemon would soon publish the edit, and clear the journal
        working = replica.Device(load_identity(state.key_file), store).require_workspace().working
        working.names.create(Link(ROOT, b"last"), Inode(stat.S_IFDIR | 0o755, 0, 0, 1, 1, 1))
        working.save()
    flip(*last_record(alone, lambda record: record.kind == RecordKind.BLOCK))
    assert contents(alone.mount()) == FILES
    assert "may be missing" in alone.ctl("status").stdout
    assert [alone.client.fsck(repair=repair).clean for repair in (False, True, False)] == [False, False, True]


def test_a_device_that_lost_half_its_log_and_its_index_says_so_and_is_healed(two: list[Device]) -> None:
    ann, bob = two
    ann.go_offline()
    ann.kill()
    os.truncate(*last_record(ann, lambda record: record.kind == RecordKind.BLOCK and len(record.payload) > 9000))
    shutil.rmtree(ann.state / "store/index")
    assert "damaged records" in ann.start().ctl("fsck", code=1).stdout
    assert not ann.client.fsck(repair=True).clean
    ann.go_online()
    wait_until_connected(ann, bob)
    assert ann.client.fsck(repair=True).clean
    (ann.mount().root / "later").write_text("work")
    settle(ann, bob)
    assert (bob.root / "later").read_text() == "work"
    assert contents(ann) == FILES and ann.client.fsck().clean


def test_the_lost_record_of_a_commit_is_fetched_again_though_later_ones_survive(two: list[Device]) -> None:
    ann, bob = two
    for name in ("one", "two", "three"):
        (ann.root / name).write_text("work")
        settle(ann, bob)
    newest = b"version/" + ann.sync().to_bytes(8)

    def is_an_earlier_commit(record: Record) -> bool:
        return b"version/" in record.payload and b"roster/" not in record.payload and newest not in record.payload

    ann.kill()
    pack, offset = last_record(ann, is_an_earlier_commit)
    flip(pack, offset)
    flip(pack, offset + 1)
    assert not ann.mount().client.fsck().clean
    wait_until_connected(ann, bob)
    assert ann.client.fsck(repair=True).clean
    (ann.root / "last").write_text("more")
    settle(ann, bob)
    assert (bob.root / "last").read_text() == "more" and ann.client.fsck().clean
