"""`.snapshots`, in every directory."""

import errno
import os
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import pytest

from testkit.devices import Device, Fleet, Pair, fails_with, run, wait_for
from tests.trees import names, texts


@pytest.fixture
def past(solo: Device, folder: Path) -> Path:
    (folder / "inner").mkdir()
    (folder / "inner/file").write_text("then")
    version = solo.sync()
    (folder / "inner/file").write_text("now")
    solo.sync()
    return folder / ".snapshots" / str(version)


def test_every_spelling_of_a_state_leads_to_it(solo: Device, folder: Path) -> None:
    (folder / "file").write_text("then")
    solo.client.create_snapshot(folder.name)
    version, vguid, moment = solo.sync(), solo.status().vguid, datetime.now(UTC)
    (folder / "file").write_text("now")
    solo.sync()
    local, india = moment.astimezone().replace(tzinfo=None), moment.astimezone(timezone(timedelta(hours=5.5)))
    later = local + timedelta(hours=2)
    then = [str(version), folder.name, vguid, vguid[:12], vguid[:20].upper()]
    then += [f"@{local.isoformat()}", f"@{india.isoformat(' ')}", f"@{moment:%Y-%m-%dT%H:%M:%S.%fZ}"]
    now = [f"@{later:%Y-%m-%d}", f"@{later:%Y-%m-%dT%H:%M}", "@0s-ago"]
    found = {spelling: (folder / ".snapshots" / spelling / "file").read_text() for spelling in then + now}
    assert found == dict.fromkeys(then, "then") | dict.fromkeys(now, "now")


def test_yesterday_and_a_bare_date_end_at_local_midnight(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    (ann.root / "file").write_text("yesterday")
    ann.sync()
    midnight_s = int(time.time()) + 1
    ann.stop()
    zone_with_that_midnight = time.strftime("ZONE+%H:%M:%S", time.gmtime(midnight_s))
    ann.ctl("mount", ann.root, env={**ann.environment, "TZ": zone_with_that_midnight})
    wait_for(lambda: time.time() > midnight_s, "midnight")
    (ann.root / "file").write_text("today")
    ann.sync()
    yesterday, today = (time.strftime("@%Y-%m-%d", time.gmtime(each)) for each in (midnight_s - 86_400, midnight_s))
    found = [(ann.root / ".snapshots" / when / "file").read_text() for when in ("@yesterday", yesterday, today)]
    assert found == ["yesterday", "yesterday", "today"]


@pytest.mark.parametrize("spelling", ["@3d-ago", "@2001-01-01", "@soon", "99999999", "f" * 12, "unnamed"])
def test_a_state_that_never_was_is_not_there(solo: Device, spelling: str) -> None:
    with fails_with(errno.ENOENT):
        os.listdir(solo.root / ".snapshots" / spelling)


def test_a_relative_time_is_resolved_at_each_lookup(folder: Path) -> None:
    for text in ("first", "second"):
        (folder / "file").write_text(text)
        assert (folder / ".snapshots/@0s-ago/file").read_text() == text


def test_a_version_appears_even_if_it_was_looked_for_too_early(solo: Device, folder: Path) -> None:
    future = folder / ".snapshots" / str(solo.sync() + 1)
    assert not future.exists()
    (folder / "new").mkdir()
    solo.sync()
    assert names(future) == ["new"]


def test_it_is_never_listed_and_has_none_inside(folder: Path, past: Path) -> None:
    assert run("find", ".", cwd=folder).stdout.split() == [".", "./inner", "./inner/file"]
    assert not (past / ".snapshots").exists() and not (past / "inner/.snapshots").exists()


def test_the_past_has_inode_numbers_of_its_own(folder: Path, past: Path) -> None:
    paths = [folder / "inner/file", past / "inner/file", folder / "inner/.snapshots" / past.name / "file"]
    assert len({path.stat().st_ino for path in paths}) == 3
    run("cp", past / "inner/file", folder / "inner/file")
    assert texts(folder) == {"inner/file": "then"}


CHANGES: dict[str, Callable[[Path], object]] = {
    "write": lambda past: os.open(past / "inner/file", os.O_WRONLY),
    "open-truncating": lambda past: os.open(past / "inner/file", os.O_RDONLY | os.O_TRUNC),
    "truncate": lambda past: os.truncate(past / "inner/file", 0),
    "create": lambda past: (past / "new").touch(),
    "create-beside": lambda past: (past.parent / "new").touch(),
    "mkdir": lambda past: (past / "new").mkdir(),
    "symlink": lambda past: (past / "new").symlink_to("inner"),
    "unlink": lambda past: (past / "inner/file").unlink(),
    "rmdir": lambda past: (past / "inner").rmdir(),
    "rmdir-version": lambda past: past.rmdir(),
    "rename": lambda past: (past / "inner").rename(past / "moved"),
    "rename-out": lambda past: (past / "inner/file").rename(past.parent.parent / "moved"),
    "chmod": lambda past: (past / "inner/file").chmod(0o600),
    "setxattr": lambda past: os.setxattr(past / "inner/file", "user.tag", b""),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_past_is_read_only(past: Path, change: str) -> None:
    with fails_with(errno.EROFS):
        CHANGES[change](past)
    assert texts(past) == {"inner/file": "then"}


def test_nothing_can_take_the_name(folder: Path) -> None:
    (folder / "directory").mkdir()
    reserved = folder / ".snapshots"
    for attempt in (reserved.mkdir, lambda: reserved.write_text(""), lambda: (folder / "directory").rename(reserved)):
        with pytest.raises(OSError):
            attempt()
    with pytest.raises(OSError):
        reserved.rmdir()
    assert names(folder) == ["directory"]


def test_mkdir_makes_a_snapshot_on_every_device_and_rmdir_deletes_it(pair: Pair) -> None:
    name = f"made in {pair.here.name}"
    (pair.here / "file").write_text("then")
    (pair.here / ".snapshots" / name).mkdir()
    (pair.here / "file").write_text("now")
    pair.settle()
    assert texts(pair.there / ".snapshots" / name) == texts(pair.here / ".snapshots" / name) == {"file": "then"}
    (pair.there / ".snapshots" / name).rmdir()
    pair.settle()
    assert not (pair.here / ".snapshots" / name).exists()
    assert name not in [snapshot.name for snapshot in pair.ann.client.snapshots()]


@pytest.mark.parametrize("name", ["99999999", "@later", "abcdefabcdef"])
def test_a_snapshot_cannot_be_named_like_a_version_or_a_time(folder: Path, name: str) -> None:
    with fails_with(errno.EINVAL):
        (folder / ".snapshots" / name).mkdir()


def test_a_renamed_directory_keeps_its_past(folder: Path, past: Path) -> None:
    (folder / "inner").rename(folder / "renamed")
    assert texts(folder / "renamed/.snapshots" / past.name) == {"file": "then"}


def test_the_listing_has_the_names_and_some_recent_versions_each_with_its_date(solo: Device, folder: Path) -> None:
    solo.client.create_snapshot(folder.name)
    for number in range(25):
        (folder / "file").write_text(str(number))
        newest = solo.sync()
    listed = names(folder / ".snapshots")
    assert {folder.name, str(newest)} <= set(listed) and len(listed) < 25
    committed_s = datetime.fromisoformat(next(solo.client.log()).time).timestamp()
    assert (folder / ".snapshots" / str(newest)).stat().st_mtime == pytest.approx(committed_s, abs=0.001)
