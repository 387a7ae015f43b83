"""A lazy device beside one full voter."""

import errno
import os
import random
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import pytest

from oceanfs.errors import OceanError
from testkit.archives import stored_bytes
from testkit.devices import PATIENCE_S, Device, Fleet, apart, fails_with, settle, wait_for

MIB = 1 << 20
CACHE_BYTES = 4 * MIB
_names = (f"lazy-{number}" for number in count())


@dataclass(frozen=True)
class Scene:
    full: Device
    lazy: Device
    name: str

    @property
    def there(self) -> Path:
        return self.full.root / self.name

    @property
    def here(self) -> Path:
        return self.lazy.root / self.name

    def give(self, path: str, size_bytes: int = 300_000) -> bytes:
        (self.there / path).parent.mkdir(parents=True, exist_ok=True)
        (self.there / path).write_bytes(data := os.urandom(size_bytes))
        self.settle()
        return data

    def settle(self) -> None:
        settle(self.full, self.lazy)

    def evict_all(self) -> None:
        self.lazy.client.evict("")

    def read_offline(self, path: str) -> bytes:
        with apart(self.lazy):
            self.evict_all()
            return (self.here / path).read_bytes()


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("lazy"))) as fleet:
        fleet.lazy(fleet.founder().mount(), "lee", "4M")
        yield fleet


@pytest.fixture
def scene(devices: Fleet) -> Iterator[Scene]:
    scene = Scene(*devices.devices, next(_names))
    with devices.watched():
        scene.there.mkdir()
        scene.settle()
        yield scene
        assert scene.lazy.client.fsck().clean
        for pin in scene.lazy.client.pins():
            scene.lazy.client.unpin(pin)


def test_a_file_is_listed_without_being_fetched_and_fetched_when_read(scene: Scene) -> None:
    before = scene.lazy.status().bytes_received
    data = scene.give("file", 2 * MIB)
    assert (scene.here / "file").stat().st_size == len(data)
    assert scene.lazy.status().bytes_received - before < 100_000
    assert (scene.here / "file").read_bytes() == data


def test_the_disk_stays_bounded_while_a_file_ten_times_the_cache_streams(scene: Scene) -> None:
    cache_bytes = 2 * CACHE_BYTES  # or the few MiB that are on their way would be most of the peak
    scene.lazy.configure("cache_size", "8M")
    data, peak_bytes = scene.give("film", 10 * cache_bytes), 0
    with (scene.here / "film").open("rb") as file:
        for offset in range(0, len(data), MIB):
            assert file.read(MIB) == data[offset : offset + MIB]
            peak_bytes = max(peak_bytes, stored_bytes(scene.lazy))
    assert peak_bytes < 4 * cache_bytes  # making room copies what stays
    scene.lazy.configure("cache_size", "4M")
    scene.lazy.client.sync(scene.name, PATIENCE_S)
    wait_for(lambda: stored_bytes(scene.lazy) < CACHE_BYTES + MIB, "the cache to shrink")


def test_no_read_fails_because_its_block_is_evicted_under_it(scene: Scene) -> None:
    files = {f"file-{number}": scene.give(f"file-{number}", 3 * MIB) for number in range(4)}
    with ThreadPoolExecutor(len(files)) as pool:
        reads = [pool.submit((scene.here / name).read_bytes) for name in files]
        while not all(read.done() for read in reads):
            scene.evict_all()
    assert [read.result() for read in reads] == list(files.values())


def test_an_absent_file_fails_offline_and_is_read_once_online(scene: Scene) -> None:
    data = scene.give("file")
    scene.lazy.configure("fetch_timeout", "1h")
    with apart(scene.lazy), fails_with(errno.EIO):
        (scene.here / "file").read_bytes()
    assert (scene.here / "file").read_bytes() == data


def test_an_absent_file_fails_when_every_peer_is_dead(scene: Scene) -> None:
    scene.give("file")
    scene.lazy.configure("fetch_timeout", "1h")
    scene.full.kill()
    with fails_with(errno.EIO):
        (scene.here / "file").read_bytes()
    scene.full.mount()


@pytest.mark.parametrize("size_bytes", [1000, 40_000, 3 * MIB])
@pytest.mark.parametrize("offline", [False, True])
def test_part_of_a_file_is_changed_without_holding_it(scene: Scene, size_bytes: int, offline: bool) -> None:
    data, path = bytearray(scene.give("file", size_bytes)), scene.here / "file"
    before = scene.lazy.status().bytes_received
    with apart(*[scene.lazy] * offline):
        with path.open("r+b", buffering=0) as file:
            os.pwrite(file.fileno(), b"middle", size_bytes // 2)
            os.fsync(file.fileno())
        os.truncate(path, size_bytes - 10)
        with path.open("ab") as file:
            file.write(b"end")
        scene.evict_all()
    scene.settle()
    data[size_bytes // 2 : size_bytes // 2 + 6], data[-10:] = b"middle", b"end"
    assert scene.lazy.status().bytes_received - before < MIB
    assert (scene.there / "file").read_bytes() == path.read_bytes() == data


def test_uncommitted_work_outlasts_eviction_and_a_crash_and_goes_once_committed(scene: Scene) -> None:
    data = os.urandom(2 * CACHE_BYTES)
    with apart(scene.lazy):
        (scene.here / "file").write_bytes(data)
        assert scene.lazy.client.evict(scene.name).uncommitted_bytes >= len(data)
        scene.lazy.client.gc(force=True)
        scene.lazy.kill()
        scene.lazy.mount()
        assert (scene.here / "file").read_bytes() == data
    scene.settle()
    assert (scene.there / "file").read_bytes() == data
    wait_for(lambda: stored_bytes(scene.lazy) < CACHE_BYTES + MIB, "the cache to shrink")


def test_ignored_files_and_open_deleted_ones_are_never_evicted(scene: Scene) -> None:
    scene.lazy.configure("ignore", "*.private")
    shared = scene.give("shared")
    (scene.here / "same.private").write_bytes(shared)
    with (scene.here / "deleted").open("w+b", buffering=0) as file:
        (scene.here / "deleted").unlink()
        file.write(data := os.urandom(3 * MIB))
        scene.settle()
        assert scene.read_offline("same.private") == shared
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file.fileno(), len(data), 0) == data
    (scene.here / "same.private").unlink()


def test_an_unheld_file_that_is_renamed_to_an_ignored_path_outlasts_the_history(scene: Scene) -> None:
    scene.lazy.configure("ignore", "*.private")
    data = scene.give("file", 2 * CACHE_BYTES)
    (scene.here / "file").rename(scene.here / "file.private")
    scene.settle()
    scene.full.client.drop_history()
    wait_for(lambda: not scene.full.client.gc().held_back_by, "the lazy device to move on")
    assert scene.read_offline("file.private") == data
    (scene.here / "file.private").unlink()
    wait_for(lambda: stored_bytes(scene.lazy) < CACHE_BYTES + MIB, "its space to come back")


def test_a_file_half_written_during_an_eviction_is_whole(scene: Scene) -> None:
    data = os.urandom(3 * MIB)
    with (scene.here / "file").open("wb", buffering=0) as file:
        for offset in range(0, len(data), 1_200_000):
            file.write(data[offset : offset + 1_200_000])
            scene.evict_all()
    scene.settle()
    assert (scene.there / "file").read_bytes() == data


def test_a_pinned_directory_follows_renames_and_takes_in_what_others_add(scene: Scene) -> None:
    files = {"old": scene.give("kept/old", CACHE_BYTES + MIB), "moved/inner": scene.give("moved/inner")}
    scene.lazy.client.pin(f"{scene.name}/kept")
    (scene.there / "kept").rename(scene.there / "renamed")
    (scene.there / "moved").rename(scene.there / "renamed" / "moved")
    files["deep/new"] = scene.give("renamed/deep/new")
    with apart(scene.lazy):
        (scene.here / "renamed").rename(scene.here / "again")
        scene.evict_all()
        scene.lazy.restart()
        assert scene.lazy.client.pins() == (f"{scene.name}/again",)
        assert {name: (scene.here / "again" / name).read_bytes() for name in files} == files


def test_a_pinned_file_stays_pinned_when_an_editor_replaces_it(scene: Scene) -> None:
    scene.give("file")
    scene.lazy.client.pin(f"{scene.name}/file")
    data = scene.give("file.new")
    (scene.there / "file.new").rename(scene.there / "file")
    scene.settle()
    assert scene.read_offline("file") == data
    (scene.there / "file").rename(scene.there / "file~")
    data = scene.give("file")
    (scene.there / "file~").unlink()
    scene.settle()
    assert scene.read_offline("file") == data


def test_whatever_takes_the_path_of_a_deleted_pin_is_pinned(scene: Scene) -> None:
    scene.give("live/kept/file")
    data = scene.give("next/kept/file")
    scene.lazy.client.pin(f"{scene.name}/live/kept")
    scene.settle()
    with apart(scene.lazy):
        (scene.there / "live/kept/file").unlink()
        (scene.there / "live/kept").rmdir()
        (scene.there / "next").rename(scene.there / "live")
        scene.full.sync()
    scene.settle()
    assert scene.read_offline("live/kept/file") == data


def test_the_commands_pin_list_unpin_and_evict(scene: Scene) -> None:
    data, lazy = scene.give("directory/file"), scene.lazy
    lazy.ctl("pin", scene.here / "directory")
    assert lazy.json("pin") == [f"{scene.name}/directory"]
    assert "is pinned" in lazy.refusal("evict", scene.here / "directory/file")
    assert (scene.here / "directory/file").read_bytes() == data
    lazy.ctl("unpin", scene.here / "directory")
    assert lazy.json("evict", scene.here / "directory")["freed_bytes"] > 0
    with apart(lazy):
        with fails_with(errno.EIO):
            (scene.here / "directory/file").read_bytes()
        with pytest.raises(OceanError, match="not all of it is here yet"):
            lazy.client.pin(scene.name)
    assert lazy.sync() and scene.read_offline("directory/file") == data
    with pytest.raises(OceanError, match="keeps every file"):
        scene.full.client.evict(scene.name)


def test_sync_of_a_path_fetches_that_path_alone(scene: Scene) -> None:
    data, _ = scene.give("wanted/file"), scene.give("other/file")
    scene.evict_all()
    scene.lazy.client.sync(f"{scene.name}/wanted", PATIENCE_S)
    with apart(scene.lazy):
        assert (scene.here / "wanted/file").read_bytes() == data
        with fails_with(errno.EIO):
            (scene.here / "other/file").read_bytes()


def test_a_kill_during_eviction_loses_nothing_and_claims_nothing_that_went(scene: Scene) -> None:
    lazy, pinned, cached = scene.lazy, scene.give("pinned", 2 * MIB), scene.give("cached", 2 * MIB)
    lazy.client.pin(f"{scene.name}/pinned")
    assert (scene.here / "cached").read_bytes() == cached
    with apart(lazy), ThreadPoolExecutor(1) as pool:
        (scene.here / "own").write_bytes(own := os.urandom(MIB))
        lazy.client.gc()
        packs = set((lazy.state / "store" / "packs").iterdir())
        evicting = pool.submit(scene.evict_all)
        moments = [(lazy.state / "store" / "index-is-stale").exists, lambda: not all(map(Path.exists, packs))]
        has_come = random.choice(moments)
        while not (has_come() or evicting.done()):
            pass
        lazy.kill()
        lazy.mount()
        assert ((scene.here / "pinned").read_bytes(), (scene.here / "own").read_bytes()) == (pinned, own)
    scene.settle()
    lazy.client.pin(f"{scene.name}/cached")
    assert (scene.read_offline("cached"), (scene.there / "own").read_bytes()) == (cached, own)


def test_history_is_read_and_restored_without_being_held(scene: Scene) -> None:
    old, version = scene.give("file"), scene.lazy.status().version
    scene.give("file")
    scene.evict_all()
    assert (scene.here / ".snapshots" / str(version) / "file").read_bytes() == old
    scene.evict_all()
    scene.lazy.client.restore(f"{scene.name}/file", str(version))
    scene.settle()
    assert (scene.there / "file").read_bytes() == old


def test_dropped_history_waits_for_a_lazy_writer_that_is_away(scene: Scene) -> None:
    data = scene.give("file")
    with apart(scene.lazy):
        with (scene.here / "file").open("ab") as file:
            file.write(b"more")
        (scene.there / "file").unlink()
        scene.full.client.drop_history()
        assert scene.full.client.gc().held_back_by == ("lee",)
    scene.settle()
    wait_for(lambda: not scene.full.client.gc().held_back_by, "the lazy device to move on")
    scene.lazy.client.gc()
    assert (scene.here / "file").read_bytes() == data + b"more"
    assert scene.full.client.fsck().clean
