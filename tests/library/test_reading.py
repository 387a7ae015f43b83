"""Reads on a device that holds everything."""

import hashlib
import inspect
import os
import re
import sys
import time
from contextlib import closing
from pathlib import Path, PurePosixPath

import pytest

import oceanfs
from oceanfs import Range, Where, always
from oceanfs.api.library import ReadOptions, StatPath
from oceanfs.blocks.store import Store
from oceanfs.commands.library.read import stat_path
from oceanfs.device import Device
from oceanfs.statedir.directory import StateDirectory
from oceanfs.statedir.key_file import load_identity
from oceanfs.volume.where import Missing
from testkit.devices import Fleet, apart, run
from testkit.lone_voter import context_of

MIB = 1 << 20


def test_importing_is_light_and_every_name_is_there():
    script = """
import sys, oceanfs
assert not [name for name in sys.modules if name.startswith("oceanfs.api")]
assert all(getattr(oceanfs, name) for name in oceanfs.__all__) and oceanfs.open_async("nowhere")
assert not {"trio", "pyfuse3", "lmdb", "cryptography", "click"} & set(sys.modules)
"""
    assert run(sys.executable, "-c", script).stderr == ""


def test_the_twins_have_the_same_methods():
    def methods(kind):
        found = {name: each for name, each in vars(kind).items() if callable(each) and not name.startswith("_")}
        return {name: inspect.signature(each).parameters for name, each in found.items()}

    assert methods(oceanfs.Volume) == methods(oceanfs.AsyncVolume)
    assert methods(oceanfs.Watch) == methods(oceanfs.AsyncWatch)
    assert all(inspect.iscoroutinefunction(getattr(oceanfs.AsyncVolume, name)) for name in methods(oceanfs.Volume))


def test_with_no_daemon_a_call_says_so(tmp_path):
    with pytest.raises(oceanfs.NotRunning):
        oceanfs.open(tmp_path).version()


async def test_a_read_makes_bulk_transfer_give_way(tmp_path):
    state = StateDirectory(Fleet(tmp_path).device("ann").init().state)
    with closing(Store(state.store)) as store:
        device, before_s = Device(load_identity(state.key_file), store), time.monotonic()
        await stat_path(context_of(device), StatPath("", ReadOptions(None, Missing.WAIT, None)))
        assert device.foreground.last_request_s >= before_s


def test_what_a_mount_wrote_is_listed_and_read_as_it_shows_there(scene):
    here = scene.bob.root / scene.top
    scene.settle()
    (here / os.fsdecode(b"caf\xe9")).write_bytes(b"latin")
    (here / "dir").mkdir(0o700)
    (here / "link").symlink_to("x/" * 200)
    os.mkfifo(here / "pipe")
    os.utime(here / "pipe", ns=(0, -5))
    for number in range(300):
        (here / "dir" / f"{number:03}").touch()
    scene.settle()
    listing = scene.volume.list("/" + scene.top + "/")
    assert [entry.kind for entry in listing.entries] == ["file", "directory", "symlink", "other"]
    assert (listing.path, listing.complete, listing.version) == (scene.top, True, scene.volume.version())
    for entry in listing.entries:
        real = (here / entry.name).lstat()
        assert (entry.mode, entry.mtime_ns) == (real.st_mode & 0o7777, real.st_mtime_ns)
        assert entry == scene.volume.stat(entry.path)
    assert listing.entries[2].target == "x/" * 200
    for path in (listing.entries[0].path, os.fsencode(scene.top) + b"/caf\xe9", PurePosixPath(scene / "caf\udce9")):
        assert scene.volume.read(path).data == b"latin"
    assert [entry.name for entry in scene.volume.list(scene / "dir").entries] == [f"{n:03}" for n in range(300)]


def test_each_predicate_reaches_its_version(scene):
    old, middle, new = (scene.put("f", data) for data in (b"old", b"middle", b"new"))
    for at in (
        middle,
        middle.number,
        Where(vguid=middle.vguid),
        Where(min_number=old.number, max_number=new.number - 1),
        Where(min_time_ns=old.time_ns, max_time_ns=new.time_ns - 1),
        Where(current_at_ns=new.time_ns - 1),
    ):
        reading = scene.volume.read(scene / "f", at=at)
        assert reading.data == b"middle"
        assert middle.number <= reading.version.number < new.number
    for at in (None, Where(), Where(max_staleness_s=0), Where(max_staleness_s=0.01), Where(kept_until_ns=2**62)):
        assert scene.volume.read(scene / "f", at=at).data == b"new"
    assert scene.volume.read(scene / "f", at=Where(current_at_ns=time.time_ns())).data == b"new"
    assert scene.volume.stat(scene / "f", at=old).size_bytes == 3
    assert scene.volume.list(scene.top, at=old).version == old


def test_a_reader_that_is_cut_off_cannot_claim_to_be_fresh_and_catches_up_when_it_is_back(scene):
    scene.put("f", b"old")
    scene.settle()
    volume = scene.on(scene.lee)
    with apart(scene.lee):
        new = scene.put("f", b"new")
        assert volume.read(scene / "f").data == b"old"
        for at in (Where(max_staleness_s=0), Where(max_staleness_s=0.001), Where(current_at_ns=time.time_ns()), new):
            with pytest.raises(oceanfs.TimedOut):
                volume.read(scene / "f", at=at, timeout_s=0.05)
            with pytest.raises(oceanfs.NotLocal):
                volume.read(scene / "f", at=at, missing="fail")
    assert volume.read(scene / "f", at=Where(max_staleness_s=0.001)).data == b"new"


def test_a_selection_comes_from_one_version_and_is_cut_at_each_end(scene):
    data = os.urandom(2 * MIB + 5)
    version = scene.commit(always().write(scene / "a", data).write(scene / "b", b"end", offset=MIB)).version
    scene.put("a", b"changed")
    ranges = (
        Range(scene / "a", MIB - 3, MIB + 4),
        scene / "b",
        Range(scene / "a", 2 * MIB, 99),
        Range(scene / "a", 2**59),
    )
    readings = scene.volume.select(*ranges, Range(scene / "a", 5, 0), at=version)
    assert [each.data for each in readings] == [data[MIB - 3 : -4], bytes(MIB) + b"end", data[-5:], b"", b""]
    assert {(each.version, each.complete) for each in readings} == {(version, True)}


def test_each_failure_has_its_type_and_a_sentence(scene):
    volume, path = scene.volume, scene / "f"
    scene.commit(always().write(path, b"x").symlink(scene / "s", "f"))
    for kind, attempt in [
        (oceanfs.NotFound, lambda: volume.stat(scene / "none")),
        (oceanfs.NotFound, lambda: volume.read(path, at=0)),
        (oceanfs.NotFound, lambda: volume.select(path, scene / ("n" * 2000), missing="partial")),
        (oceanfs.NotFound, lambda: volume.status("0" * 64)),
        (oceanfs.WrongKind, lambda: volume.read(scene.top)),
        (oceanfs.WrongKind, lambda: volume.read(scene / "s")),
        (oceanfs.WrongKind, lambda: volume.list(path)),
        (oceanfs.NoSuchVersion, lambda: volume.version(10**9)),
        (oceanfs.NoSuchVersion, lambda: volume.version(Where(vguid="0" * 64))),
        (oceanfs.NoSuchVersion, lambda: volume.version(Where(max_time_ns=1))),
        (oceanfs.Invalid, lambda: volume.read("nul\0")),
        (oceanfs.Invalid, lambda: volume.read("lone\ud800")),
        (oceanfs.Invalid, lambda: volume.read(path, -1)),
        (oceanfs.Invalid, lambda: volume.read(path, at="yesterday")),
        (oceanfs.Invalid, lambda: volume.read(path, missing="guess")),
        (oceanfs.Invalid, lambda: volume.read(path, timeout_s=-1)),
        (oceanfs.Invalid, lambda: volume.wait("abc")),
        (oceanfs.TooLarge, lambda: volume.select(*[path] * 1001)),
        (oceanfs.TooLarge, lambda: volume.stat("n" * 2 * MIB)),
    ]:
        with pytest.raises(kind, match=r"^[^\n]+\.$"):
            attempt()


def test_a_large_file_goes_in_and_out_without_filling_the_daemon(fleet):
    class Noise:
        left, digest = 192, hashlib.sha256()

        def read(self, size):
            self.left -= 1
            self.digest.update(piece := os.urandom(MIB) if self.left >= 0 else b"")
            return piece

    def peak_bytes():
        return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{device.pid()}/status").read_text())[1]) << 10

    device = fleet.founder()
    volume, before_bytes = oceanfs.open(device.state), peak_bytes()
    first = volume.commit(always().write("big", source := Noise())).version
    assert hashlib.sha256(volume.read("big").data).digest() == source.digest.digest()
    assert peak_bytes() - before_bytes < 80 * MIB

    watch = volume.watch(after=0)
    volume.commit(always().remove("big"))
    current = volume.watch()
    device.client.drop_history()
    with pytest.raises(oceanfs.Expired):
        volume.stat("big", at=first)
    with pytest.raises(oceanfs.Expired):
        watch.next()
    assert current.next().version == volume.version()
