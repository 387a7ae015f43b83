"""The four answers to missing data, on a lazy device."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import oceanfs
from oceanfs import Range, Where, always
from testkit.devices import PATIENCE_S, apart, wait_for

MIB = 1 << 20


@pytest.fixture
def lazy(scene):
    scene.lee.client.evict("")
    return scene.on(scene.lee)


@pytest.fixture
def data(scene, lazy):
    data = os.urandom(3 * MIB // 2)
    scene.commit(always().write(scene / "big", data).write(scene / "small", data[:5000]).write(scene / "tiny", b"hi"))
    scene.settle()
    scene.lee.client.evict("")
    return data


def test_fail_and_partial_fetch_nothing_and_wait_fetches_only_what_is_selected(scene, lazy, data):
    with pytest.raises(oceanfs.NotLocal):
        lazy.read(scene / "big", missing="fail")
    assert lazy.read(scene / "big", missing="partial").gaps == (range(len(data)),)
    assert lazy.read(scene / "big", 600_000, 1000).data == data[600_000:601_000]
    assert lazy.read(scene / "big", 600_000, 1000, missing="fail").complete

    big, small, tiny = lazy.select(Range(scene / "big", 7), scene / "small", scene / "tiny", missing="partial")
    before, after = big.gaps
    assert (before.start, after.stop) == (7, len(data))
    assert 600_000 - MIB // 4 <= before.stop <= 600_000 and 601_000 <= after.start <= 601_000 + MIB // 4
    assert big.data == bytes(len(before)) + data[before.stop : after.start] + bytes(len(after))
    assert (small.gaps, small.complete, tiny.data, tiny.complete) == ((range(5000),), False, b"hi", True)
    assert lazy.list(scene.top, missing="fail").entries[0].size_bytes == len(data)


def test_partial_and_fetch_answers_at_once_and_the_rest_follows(scene, lazy, data):
    ranges = Range(scene / "big", MIB), scene / "small"
    assert not any(each.complete for each in lazy.select(*ranges, missing="partial_and_fetch"))
    wait_for(lambda: all(each.complete for each in lazy.select(*ranges, missing="partial")), "the fetch")
    assert [each.data for each in lazy.select(*ranges, missing="fail")] == [data[MIB:], data[:5000]]
    assert not lazy.read(scene / "big", 0, 1, missing="partial").complete


def test_wait_outlasts_a_spell_offline_but_not_its_timeout(scene, lazy, data):
    with ThreadPoolExecutor() as pool:
        with apart(scene.lee):
            waiting = pool.submit(lazy.select, scene / "big", scene / "small", timeout_s=PATIENCE_S)
            with pytest.raises(oceanfs.NotLocal):
                lazy.read(scene / "big", timeout_s=0.1)
            assert not waiting.done()
        assert [each.data for each in waiting.result()] == [data, data[:5000]]


def test_a_file_larger_than_the_cache_is_read_whole(scene, lazy):
    version = scene.put("huge", data := os.urandom(12 * MIB))
    assert lazy.read(scene / "huge", at=version).data == data


def test_among_versions_that_qualify_one_that_is_here_is_preferred(scene, lazy, data):
    path = scene / "small"
    old = lazy.read(path).version
    new = scene.put("small", newer := os.urandom(5000))
    scene.settle()
    for at in (Where(), Where(min_number=old.number), Where(max_staleness_s=3600)):
        reading = lazy.read(path, at=at)
        assert (reading.data, reading.version.number) == (data[:5000], new.number - 1)
    assert lazy.read(scene / "tiny", at=Where()).version.number >= new.number
    with pytest.raises(oceanfs.NotLocal):
        lazy.read(path, missing="fail")
    assert lazy.read(path, at=Where(max_staleness_s=0)).data == newer
    assert lazy.read(path, at=Where()).data == newer


def test_a_version_whose_names_are_not_here_gives_what_it_can(scene, lazy):
    old = scene.put("f", b"old")
    scene.put("f", b"new")
    scene.settle()
    scene.lee.client.evict("")
    scene.lee.stop()
    scene.lee.start()
    reading = lazy.read(scene / "f", 1, 2, at=old, missing="partial")
    assert (reading.version, reading.data, reading.gaps, reading.tag) == (old, b"", (range(1, 3),), None)
    assert not lazy.list(scene.top, at=old, missing="partial").complete
    with pytest.raises(oceanfs.NotLocal):
        lazy.stat(scene / "f", at=old, missing="partial_and_fetch")
    wait_for(lambda: lazy.read(scene / "f", at=old, missing="partial").data == b"old", "the fetch")


def test_a_lazy_device_changes_and_compares_files_that_it_does_not_hold(scene, lazy, data):
    more = os.urandom(MIB)
    changes = oceanfs.when(oceanfs.equals(scene / "small", data[:5000])).write(scene / "big", more, offset=MIB)
    outcome = lazy.commit(changes.append(scene / "small", b"!"), timeout_s=PATIENCE_S)
    readings = scene.volume.select(scene / "big", scene / "small", at=outcome.version)
    assert [each.data for each in readings] == [data[:MIB] + more, data[:5000] + b"!"]
    assert scene.lee.client.fsck().clean
