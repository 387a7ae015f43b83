"""Without a quorum a strict mount fails in time, and what it could not create does not stay."""

import errno
import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from testkit.devices import Device, Fleet, apart, fails_with, settle, wait_for
from tests.trees import names, texts
from tests.trust.liar import able_to_lie, lying

TIMEOUT_S = 1


@contextmanager
def fails_after_one_timeout(timeout_s: float) -> Iterator[None]:
    started_s = time.monotonic()
    with fails_with(errno.EIO):
        yield
    assert timeout_s <= time.monotonic() - started_s < 2 * timeout_s


def test_every_call_that_needs_the_voters_fails_after_one_timeout(three) -> None:
    ann, path = three.ann, three.here / "file"
    path.write_text("old")
    written, directory = os.open(path, os.O_WRONLY), os.open(three.here, os.O_RDONLY)
    ann.configure("strict_timeout", "2s")  # A busy machine can pause the daemon for a second.
    with apart(three.bob, three.cat):
        os.fsync(written)  # there is nothing to commit
        os.write(written, b"new")
        for call in (
            path.stat,
            lambda: os.mkdir("new", dir_fd=directory),
            lambda: os.fsync(written),
            lambda: os.close(written),
        ):
            with fails_after_one_timeout(2):
                call()
    os.close(directory)
    ann.configure("strict_timeout", "60s")
    settle(ann, three.bob)
    assert texts(three.there) == {"file": "new"}
    assert names(three.there) == ["file"]


def test_a_device_that_is_told_to_stay_offline_fails_without_waiting(three) -> None:
    three.ann.configure("strict_timeout", "1h")
    with apart(three.ann), fails_with(errno.EIO):
        (three.here / "new").touch()
    assert names(three.here) == []


def test_with_a_quorum_a_large_file_may_take_longer_than_the_timeout(three) -> None:
    content = os.urandom(4_000_000)
    with able_to_lie(three.ann) as ann, lying(ann.mount(strict=True), "slowness"):
        with (three.here / "large").open("wb") as file:
            ann.configure("strict_timeout", f"{2 * TIMEOUT_S}s")
            file.write(content)
            started_s = time.monotonic()
        assert time.monotonic() - started_s > 2 * TIMEOUT_S
        assert (three.there / "large").read_bytes() == content


@pytest.fixture(scope="module")
def _stubborn_fleet(tmp_path_factory: pytest.TempPathFactory, fuse: None) -> Iterator[Fleet]:
    with closing(Fleet(tmp_path_factory.mktemp("stubborn"))) as fleet, able_to_lie(fleet.device("ann").init()) as ann:
        fleet.invited(ann, "bob", voter=False).mount(strict=True)
        ann.mount()
        yield fleet


@pytest.fixture
def stubborn(_stubborn_fleet: Fleet) -> Iterator[list[Device]]:
    """Ann is the only voter. When she is deaf, lookups succeed and nothing commits, as if she left between the two."""
    with _stubborn_fleet.watched():
        _stubborn_fleet.devices[1].configure("strict_timeout", "60s")
        yield _stubborn_fleet.devices


@pytest.mark.parametrize(
    ("making", "crashes"),
    [(Path.touch, False), (Path.mkdir, True), (lambda path: path.hardlink_to(path.with_name("source")), False)],
    ids=["file", "directory-then-a-crash", "link"],
)
def test_a_creation_that_failed_is_gone_when_the_quorum_is_back(stubborn, making, crashes: bool) -> None:
    ann, bob = stubborn
    (directory := Path(tempfile.mkdtemp(dir=bob.root)) / "inner").mkdir()
    (directory / "source").write_text("kept")

    def fails_after_publishing() -> tuple:
        """On a busy machine the lookup before it may be what times out."""
        with fails_with(errno.EIO):
            making(directory / "new")
        return bob.client.pending_updates()

    with lying(ann, "deafness"):
        assert names(directory) == ["source"]
        bob.configure("strict_timeout", f"{TIMEOUT_S}s")
        (update,) = wait_for(fails_after_publishing, "a creation to fail")
        bob.configure("strict_timeout", "60s")
        if crashes:
            bob.kill()
            bob.mount(strict=True)
    assert names(directory) == ["source"]
    settle(ann, bob)
    assert bob.client.update_status(update.id).status == "committed"
    assert names(there := ann.root / directory.relative_to(bob.root)) == ["source"]
    assert (texts(there), (there / "source").stat().st_nlink) == ({"source": "kept"}, 1)
    making(directory / "new")


def test_a_creation_fails_if_its_directory_is_removed_first(stubborn) -> None:
    ann, bob = stubborn
    (bob.root / "doomed").mkdir()
    ann.sync()
    with ThreadPoolExecutor() as pool:
        with lying(ann, "deafness"):
            making = pool.submit((bob.root / "doomed" / "new").mkdir)
            (update,) = wait_for(bob.client.pending_updates, "the creation to be published")
            assert bob.ctl("update", "status", update.id).stdout == "tentative\n"
            (ann.root / "doomed").rmdir()
            ann.sync()
        with fails_with(errno.ENOENT):
            making.result()
    assert not (bob.root / "doomed").exists()
    assert bob.ctl("update", "status", update.id[:8], "--wait").stdout == "aborted\n"
    assert ann.client.update_status(update.id) == bob.client.update_status(update.id)
    assert f"update {update.id[:12]} was aborted" in ann.ctl("log").stdout


def test_a_strict_mount_shares_a_file_lock_and_refuses_it_apart(three) -> None:
    with (three.here / "lock").open("w") as here, (three.there / "lock").open() as there:
        fcntl.flock(here, fcntl.LOCK_EX)
        with fails_with(errno.EAGAIN):
            fcntl.flock(there, fcntl.LOCK_EX | fcntl.LOCK_NB)
        three.bob.go_offline()
        with fails_with(errno.ENOLCK):
            fcntl.flock(there, fcntl.LOCK_EX)
