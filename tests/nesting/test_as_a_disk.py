"""A shared directory is as much a disk as the rest of the mount: for git, watchers, locks, and every kind of device."""

import errno
import fcntl
import os
from contextlib import closing

import pytest

from oceanfs.api.nesting import Share
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import Fleet, fails_with, settle, wait_for
from testkit.git import git, git_script
from testkit.watching import inotifywait, watching
from tests.nesting.nested import guest_of, nested, texts_are
from tests.trees import texts, write


@pytest.fixture(scope="module")
def sharing(tmp_path_factory, fuse):
    """The owner's device, a guest's, and the shared directory, which is a repository."""
    with closing(Fleet(tmp_path_factory.mktemp("devices"))) as fleet, fleet.watched():
        (ann,) = fleet.mounted("ann")
        write(top := ann.root / "work/project", {"plan": "one\n"})
        git_script(top, "git init -q -b main; git add .; git commit -qm first")
        yield fleet, ann, guest_of(fleet, ann, "work/project"), top


def test_git_commits_cross_both_ways(sharing) -> None:
    _, ann, gus, top = sharing
    for here, writer, there, reader in ((gus.root, gus, top, ann), (top, ann, gus.root, gus)):
        git_script(here, f"echo {writer.name} >> plan; git commit -qam {writer.name}")
        writer.sync()
        reader.sync()
        assert git(there, "log", "-1", "--format=%s").strip() == writer.name
        assert git(there, "status", "--porcelain", "-uno") == ""
    git(top, "fsck", "--strict")


def test_a_watcher_hears_of_a_guests_changes(sharing) -> None:
    _, ann, gus, top = sharing
    with watching(inotifywait(top), top, top) as watcher:
        (gus.root / "news").write_text("from gus")
        assert watcher.until(lambda line: "CLOSE_WRITE" in line and "news" in line)
        (gus.root / "news").rename(gus.root / "olds")
        assert watcher.until(lambda line: "MOVED_TO" in line and "olds" in line)
    ann.sync()
    gus.sync()
    assert (top / "olds").read_text() == (gus.root / "olds").read_text() == "from gus"


def test_a_lock_excludes_the_guest(sharing) -> None:
    _, _, gus, top = sharing
    with (top / "plan").open() as ours, (gus.root / "plan").open() as theirs:
        fcntl.flock(ours, fcntl.LOCK_EX)
        with fails_with(errno.EWOULDBLOCK):
            fcntl.flock(theirs, fcntl.LOCK_EX | fcntl.LOCK_NB)
        ours.close()
        fcntl.flock(theirs, fcntl.LOCK_EX)


def test_the_directory_has_the_attributes_that_the_guest_gives_its_root(sharing) -> None:
    _, ann, gus, top = sharing
    gus.root.chmod(0o750)
    gus.sync()
    ann.sync()
    (listed,) = os.scandir(top.parent)
    assert listed.stat().st_mode & 0o777 == top.stat().st_mode & 0o777 == 0o750 and top.stat().st_nlink >= 2


def test_a_directory_inside_it_is_shared_further_and_a_lazy_strict_device_shows_both(sharing) -> None:
    fleet, ann, _, _ = sharing
    write(ann.root / "outer", {"top": "one", "inner/file": "two"})
    gil = guest_of(fleet, ann, "outer", "gil")
    hal = fleet.device("hal").join(ann.ctl("share", ann.root / "outer/inner").stdout).mount()
    (hal.root / "file").write_text("from hal")
    lazy = fleet.device("lazy").join(ann.client.invite(), cache_size="4M").mount(strict=True)
    hal.sync()
    for device in (ann, gil, lazy):
        device.sync()
    assert (
        texts(ann.root / "outer")
        == texts(gil.root)
        == texts(lazy.root / "outer")
        == {"top": "one", "inner/file": "from hal"}
    )
    (lazy.root / "outer/inner/file").write_text("from lazy")
    texts_are({"file": "from lazy"}, hal.root)
    ann.ctl("revoke", "hal")
    wait_for(lambda: "not_a_member" in hal.warnings(), "hal to hear of it")


def test_a_folder_that_cannot_start_gives_an_error_and_not_the_stale_copy(fleet: Fleet) -> None:
    (ann,) = fleet.mounted("ann")
    write(ann.root, {"project/plan": "one", "diary": "two"})
    ann.client.call(Share("project"))
    key = StateDirectory(nested(ann).state).key_file
    settle(ann)
    ann.stop()
    key.rename(key.with_suffix(".away"))
    ann.expected_errors += ["the shared folder in .* failed", "Traceback"]
    ann.mount()
    assert sorted(os.listdir(ann.root)) == ["diary", "project"] and (ann.root / "project").is_dir()
    with fails_with(errno.EIO):
        os.listdir(ann.root / "project")
    key.with_suffix(".away").rename(key)
    ann.restart()
    assert texts(ann.root) == {"project/plan": "one", "diary": "two"}


def test_a_snapshot_of_the_parent_has_the_shared_directory_as_it_was(sharing) -> None:
    _, ann, gus, top = sharing
    (top / "dated").write_text("then")
    (ann.root / ".snapshots/private-name").mkdir()
    (top / "dated").write_text("now")
    ann.sync()
    gus.sync()
    assert (ann.root / ".snapshots/private-name/work/project/dated").read_text() == "then"
    assert "dated" in [each.name for each in (ann.root / ".snapshots/private-name/work").rglob("*")]
    ann.ctl("export", "/work", copy := ann.home / "copy", "--at", "private-name")
    assert (copy / "project/dated").read_text() == "then"
    (companion,) = (name for name in os.listdir(gus.root / ".snapshots") if not name.isdigit())
    assert companion.startswith("parent-")
    (ann.root / ".snapshots/private-name").rmdir()
    assert companion not in os.listdir(top / ".snapshots")
