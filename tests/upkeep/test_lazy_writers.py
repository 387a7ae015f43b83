"""Two lazy devices are the only writers in reach, beside two keyless voters."""

import errno
import os
from collections.abc import Iterator
from contextlib import closing

import pytest

from testkit.devices import Device, Fleet, apart, fails_with, run, settle, wait_for

LINES = [f"line {number}\n" for number in range(20_000)]
Writers = tuple[Device, Device, list[Device]]


@pytest.fixture(scope="module")
def devices(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("lazy-writers"))) as fleet:
        ann = fleet.founder()
        for name in ("sam", "sue"):
            fleet.invited(ann, name, "storage", voter=True)
        for name in ("lee", "liz"):
            fleet.lazy(ann, name)
        settle(*fleet.devices)
        ann.stop()
        yield fleet


@pytest.fixture
def writers(devices: Fleet) -> Iterator[Writers]:
    _, sam, sue, lee, liz = devices.devices
    with devices.watched():
        yield lee, liz, [sam, sue]
        assert all(device.client.fsck().clean for device in (sam, sue, lee, liz))


def shows(device: Device, name: str, size_bytes: int) -> bool:
    return (device.root / name).exists() and (device.root / name).stat().st_size == size_bytes


def test_a_lazy_device_has_no_weight(writers: Writers) -> None:
    assert {member.weight for member in writers[0].status().members if member.lazy} == {0}


def test_they_merge_files_that_they_no_longer_hold(writers: Writers) -> None:
    lee, liz, _ = writers
    for name in ("text", "log"):
        (lee.root / name).write_text("".join(LINES))
    settle(lee, liz)
    with apart(lee, liz):
        for device, lines in ((lee, ["first\n", *LINES]), (liz, [*LINES[:-9], "late\n", *LINES[-9:]])):
            (device.root / "text").write_text("".join(lines))
            with (device.root / "log").open("a") as log:
                log.write(f"{device.name}\n")
            device.client.evict("")
    settle(lee, liz)
    for device in (lee, liz):
        assert (device.root / "text").read_text() == "".join(["first\n", *LINES[:-9], "late\n", *LINES[-9:]])
        assert sorted((device.root / "log").read_text().split("\n")[-3:-1]) == ["lee", "liz"]


def test_with_no_quorum_they_share_work_and_either_commits_it(writers: Writers) -> None:
    lee, liz, voters = writers
    with apart(*voters):
        (lee.root / "shared").write_bytes(data := os.urandom(1 << 20))
        wait_for(lambda: shows(liz, "shared", len(data)), "the tentative file")
        lee.go_offline()
        liz.client.evict("")
        assert (liz.root / "shared").read_bytes() == data
    wait_for(lambda: not liz.status().pending, "the absent author's work to commit")
    liz.client.evict("")
    assert (liz.root / "shared").read_bytes() == data
    lee.go_online()
    settle(lee, liz)


def test_they_commit_what_an_absent_author_left_with_a_keyless_device(writers: Writers) -> None:
    lee, liz, (sam, sue) = writers
    with apart(liz, sue):
        (lee.root / "left").write_bytes(data := os.urandom(1 << 20))
        lee.client.gc()  # publishes
        wait_for(lambda: sam.status().pending == lee.status().pending > 0, "the update to be relayed")
        lee.go_offline()
    wait_for(lambda: shows(liz, "left", len(data)) and not sam.status().pending, "it to commit")
    assert (liz.root / "left").read_bytes() == data
    lee.go_online()
    settle(lee, liz)


def test_a_copy_needs_no_content_unless_the_others_may_have_dropped_it(writers: Writers) -> None:
    lee, liz, _ = writers
    (liz.root / "film").write_bytes(data := os.urandom(1 << 20))
    version = liz.sync()
    settle(lee, liz)
    run("cp", past := lee.root / f".snapshots/{version}/film", lee.root / "from-the-past")
    with apart(lee):
        run("cp", lee.root / "film", lee.root / "copy")
        assert "Input/output error" in run("cp", past, lee.root / "refused", code=1).stderr
        with fails_with(errno.EIO):
            (lee.root / "copy").read_bytes()
    settle(lee, liz)
    for device in (liz, lee):
        assert (device.root / "copy").read_bytes() == (device.root / "from-the-past").read_bytes() == data
