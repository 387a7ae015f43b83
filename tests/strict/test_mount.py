"""What a strict mount promises while a quorum is in reach."""

import mmap
import os
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import takewhile
from pathlib import Path
from threading import Barrier

import pytest

from testkit.devices import PATIENCE_S, run, settle, wait_for
from testkit.git import git
from tests.strict.conftest import Trio
from tests.trees import give_name, names, texts, unnamed_file


def at_once(three, work: Callable[[Path, str], object]) -> list:
    with ThreadPoolExecutor() as pool:
        return list(pool.map(work, (three.here, three.there), ("ann", "bob")))


def create(path: Path) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL))


def succeeds(making: Callable, *arguments: object) -> bool:
    with suppress(FileExistsError):
        making(*arguments)
        return True
    return False


def test_fsync_and_close_return_once_committed(three) -> None:
    def committed() -> bytes:
        version = three.ann.status().version
        return (three.ann.root / ".snapshots" / str(version) / three.name / "file").read_bytes()

    with (three.here / "file").open("w+b", buffering=0) as file:
        file.write(b"one")
        os.fsync(file.fileno())
        assert committed() == b"one"
        with mmap.mmap(file.fileno(), 3) as mapping:
            mapping[:] = b"two"
        file.write(b" three")
    assert committed() == b"two three"


def test_each_open_and_lookup_sees_what_was_just_committed_elsewhere(three) -> None:
    ours, theirs = three.here / "file", three.there / "file"
    for number, size_bytes in enumerate([10, 300_000, 300_000, 5, 70_000, 0, 9]):
        ours.write_bytes(content := os.urandom(size_bytes))
        os.utime(ours, (1, 1))  # or the kernel would drop its pages because of the time
        assert (theirs.stat().st_size, theirs.read_bytes()) == (size_bytes, content)
        assert not (three.there / str(number)).exists()
        (three.here / str(number)).touch()
        assert (three.there / str(number)).exists()
        (three.here / str(number)).rename(three.here / "last")
        assert names(three.there) == ["file", "last"]
        assert not (three.there / str(number)).exists()


def test_attributes_are_committed_when_the_call_returns(three) -> None:
    ours, theirs = three.here / "file", three.there / "file"
    ours.touch()
    for mode in (0o600, 0o640, 0o644):
        ours.chmod(mode)
        assert theirs.stat().st_mode & 0o777 == mode
        os.setxattr(ours, "user.mode", b"%o" % mode)
        assert os.getxattr(theirs, "user.mode") == b"%o" % mode


def test_a_device_that_was_cut_off_catches_up_before_it_answers(three) -> None:
    (three.here / "file").write_text("old")
    assert texts(three.there) == {"file": "old"}
    three.bob.go_offline()
    (three.here / "file").write_text("new")
    (three.here / "more").write_text("more")
    three.bob.go_online()
    assert texts(three.there) == {"file": "new", "more": "more"}


@pytest.mark.parametrize(
    "making",
    [
        lambda path, who: create(path),
        lambda path, who: path.mkdir(),
        lambda path, who: path.hardlink_to(path.with_name(who)),
        lambda path, who: path.symlink_to(who),
    ],
    ids=["O_EXCL", "mkdir", "link", "symlink"],
)
def test_of_two_that_race_for_a_name_exactly_one_gets_it(three, making) -> None:
    start, first = Barrier(2, timeout=PATIENCE_S), three.ann.status().version

    contested: list[str] = []
    at_once(three, lambda directory, who: (directory / who).write_text(who))

    def race(directory: Path, who: str) -> list[bool]:
        return [start.wait() < 0 or succeeds(making, directory / name, who) for name in contested[-10:]]

    def have_really_raced() -> bool:
        contested.extend([f"name-{len(contested) + each}" for each in range(10)])
        anns, bobs = at_once(three, race)
        assert [not won for won in anns] == bobs
        assert names(three.here) == names(three.there) == sorted(["ann", "bob", *contested])
        entries = takewhile(lambda entry: entry.version > first, three.ann.client.log())
        return any("aborted" in event for entry in entries for event in entry.events)

    wait_for(have_really_raced, "a round in which both had found the name free")


def test_two_that_race_to_open_or_create_get_the_same_file(three) -> None:
    start = Barrier(2, timeout=PATIENCE_S)

    def race(directory: Path, who: str) -> None:
        for number in range(10):
            start.wait()
            with (directory / str(number)).open("a") as file:
                file.write(f"{who}\n")

    at_once(three, race)
    assert {name: sorted(text.split()) for name, text in texts(three.here).items()} == {
        str(number): ["ann", "bob"] for number in range(10)
    }


def test_a_lock_file_guards_a_counter(three) -> None:
    (three.here / "counter").write_text("0")

    def count(directory: Path, who: str) -> None:
        for _ in range(10):
            wait_for(lambda: succeeds(create, directory / "lock"), "the lock")
            (directory / "counter").write_text(str(int((directory / "counter").read_text()) + 1))
            (directory / "lock").unlink()

    at_once(three, count)
    assert texts(three.here) == texts(three.there) == {"counter": "20"}


def test_git_commits_from_two_devices_at_once_are_all_kept(three) -> None:
    git(three.here, "init", "--template=", "-b", "main")
    git(three.here, "commit", "--allow-empty", "-m", "first")

    def passes(directory: Path, *arguments: str) -> bool:
        try:
            git(directory, "-c", "gc.auto=0", "-c", "maintenance.auto=false", *arguments)
        except AssertionError as refusal:
            # `git commit` reads the index before it locks it, so on any filesystem it can undo another's `git add`.
            assert any(cause in str(refusal) for cause in ("File exists", "cannot lock ref", "known to git"))
            time.sleep(0.5)  # or the retries take the processor from the one that holds the lock
            return False
        return True

    def commit(directory: Path, who: str) -> None:
        for name in (f"{who}-{number}" for number in range(2)):
            (directory / name).write_text(name)
            steps = ["add", name], ["commit", "-m", name, name]
            wait_for(lambda steps=steps: all(passes(directory, *step) for step in steps), "git's locks", 3 * PATIENCE_S)

    at_once(three, commit)
    expected = [f"{who}-{number}" for who in ("ann", "bob") for number in range(2)]
    assert sorted(git(three.there, "log", "--format=%s").split()) == [*expected, "first"]
    assert git(three.there, "ls-tree", "--name-only", "HEAD").split() == expected
    git(three.here, "fsck", "--strict")
    settle(three.ann, three.bob)
    assert three.ann.client.conflicts() == ()


def test_an_ignored_path_is_made_here_alone(three) -> None:
    three.ann.configure("ignore", "*.local")
    version = three.ann.status().version
    (three.here / "made.local").mkdir()
    (three.here / "made.local" / "file").write_text("private")
    assert (texts(three.here), names(three.there)) == ({"made.local/file": "private"}, [])
    assert three.ann.status().version == version


def test_an_open_database_can_make_its_journal(three) -> None:
    with closing(sqlite3.connect(three.here / "db")) as database, database:
        database.execute("CREATE TABLE notes AS SELECT 'one'")
    with closing(sqlite3.connect(three.there / "db")) as database:
        assert database.execute("SELECT * FROM notes").fetchall() == [("one",)]


def test_a_pattern_does_not_keep_a_checked_out_file_from_the_others(three: Trio) -> None:
    git(three.here, "init", "--template=", "-b", "main")
    git(three.here, "commit", "--allow-empty", "-m", "first")
    (three.here / "x.built").write_text("shared")
    git(three.here, "add", ".")
    git(three.here, "commit", "-m", "second")
    three.ann.ctl("ignore", "add", "*.built")
    git(three.here, "switch", "--detach", "main~")
    three.ann.sync()
    git(three.here, "switch", "main")
    three.ann.sync()
    three.ann.ctl("ignore", "remove", "*.built")
    assert (three.there / "x.built").read_text() == "shared"


def test_copies_holes_and_unnamed_files_commit_as_writes_do(three) -> None:
    with unnamed_file(three.here) as file:
        file.write(b"linked")
        give_name(file, three.here / "file")
        assert (three.there / "file").read_bytes() == b"linked"
        assert (three.there / "file").stat().st_ino == os.fstat(file.fileno()).st_ino
        file.write(b" and written")
    assert (three.there / "file").read_bytes() == b"linked and written"
    (three.here / "copy").touch()
    with (three.here / "file").open("rb") as source, (three.here / "copy").open("r+b") as target:
        os.copy_file_range(source.fileno(), target.fileno(), 6)
    assert (three.there / "copy").read_bytes() == b"linked"
    with (three.here / "copy").open("r+b") as target:
        os.posix_fallocate(target.fileno(), 0, 8)
    assert (three.there / "copy").read_bytes() == b"linked\0\0"


def test_a_new_file_takes_the_umask_or_the_default_acl(three) -> None:
    script = "umask 027; mkdir d; touch f; mkfifo p; setfacl -m d:u:7001:rw,d:o::r d; touch d/f; stat -c %a d f p d/f"
    assert run("sh", "-ec", script, cwd=three.here).stdout.split() == ["750", "640", "640", "664"]
    assert "user:7001:rw-\n" in run("getfacl", "-n", three.there / "d/f").stdout
