"""Watching for versions, from the library and from the command."""

import json
import subprocess
from itertools import islice

import pytest

import oceanfs
from oceanfs import always
from testkit.devices import PATIENCE_S


def told(event):
    return [(change.change, change.path.partition("/")[2]) for change in event.changes]


def test_a_watcher_that_sleeps_gets_every_version_in_order(scene):
    watch, first = scene.volume.watch(), scene.volume.version().number + 1
    scene.settle()
    ids = [scene.on(scene.bob).submit(always().write(scene / f"{number}", b"")) for number in range(20)]
    last = scene.volume.wait(ids[-1], timeout_s=PATIENCE_S).version
    events = list(islice(watch, 20))
    assert [event.version.number for event in events] == list(range(first, last.number + 1))
    assert [(event.device, told(event)) for event in events] == [("bob", [("added", f"{n}")]) for n in range(20)]
    with pytest.raises(oceanfs.TimedOut):
        watch.next(timeout_s=0.05)
    assert watch.version == last


def test_a_watch_of_a_path_tells_only_of_that_and_the_mount_shows_it_already(scene):
    made = scene.commit(always().mkdir(scene / "d").write(scene / "d/f", b"1")).version
    watch = scene.on(scene.bob).watch(scene / "d", after=made)
    scene.put("elsewhere", b"")
    scene.commit(always().write(scene / "d/f", b"2").write(scene / "dd", b""))
    assert told(watch.next(timeout_s=PATIENCE_S)) == [("modified", "d/f")]
    assert (scene.bob.root / scene.top / "d/f").read_bytes() == b"2"
    scene.commit(always().rename(scene / "d/f", scene / "out"))
    assert watch.next(timeout_s=PATIENCE_S).changes == (oceanfs.Change("renamed", scene / "out", scene / "d/f"),)
    skipped = scene.put("elsewhere", b"more")
    scene.settle()
    with pytest.raises(oceanfs.TimedOut):
        watch.next(timeout_s=0)
    assert watch.version == skipped


def test_a_watch_resumes_after_a_restart_or_on_another_device(scene):
    scene.settle()
    watch = scene.on(scene.lee).watch(scene.top)
    scene.put("a", b"")
    assert told(watch.next(timeout_s=PATIENCE_S)) == [("added", "a")]
    scene.lee.stop()
    many = always()
    for number in range(600):
        many = many.mkdir(scene / f"{number:03}")
    scene.commit(many)
    scene.put("b", b"")
    with pytest.raises(oceanfs.NotRunning):
        watch.next()
    scene.lee.start()
    for each in (scene.volume.watch(scene.top, after=watch.version), watch):
        assert told(each.next(timeout_s=PATIENCE_S)) == [("added", f"{number:03}") for number in range(600)]
        assert told(each.next(timeout_s=PATIENCE_S)) == [("added", "b")]
    with pytest.raises(oceanfs.NoSuchVersion):
        scene.volume.watch(after=oceanfs.Version(1, "0" * 64, 0))


def test_the_command_prints_each_version_as_it_comes_one_to_a_line(scene):
    def started(*arguments):
        command = scene.bob.command("watch", *arguments)
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    old = scene.put("old", b"")
    scene.settle()
    as_json, plain = started(scene.bob.root / scene.top, "--json"), started("--after", str(old.number - 1))
    with as_json, plain:
        try:
            assert as_json.stderr.readline() == f"Watching after version {old.number}.\n"
            new = scene.put("two\nlines\udcff", b"")
            assert json.loads(as_json.stdout.readline()) == {
                "version": new.number,
                "vguid": new.vguid,
                "time_ns": new.time_ns,
                "device": "ann",
                "changes": [{"change": "added", "path": scene / "two\nlines\udcff", "old_path": None, "merged": None}],
            }
            assert plain.stdout.readline() == f"version {old.number}  ann  added {scene.top}/old\n"
            assert plain.stdout.readline() == f"version {new.number}  ann  added {scene.top}/two\\nlines\\xff\n"
        finally:
            as_json.kill()
            plain.kill()
