"""Each test watches on one device and changes on the other. Most compare with the same change made on the first."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count, groupby
from pathlib import Path

import pytest

from oceanfs.mount.replay import helper as replay_helper
from testkit import watching as programs
from testkit.devices import Fleet, Pair, apart, run, settle, wait_for
from testkit.watching import Watcher, helper_of, inotifywait, watching
from tests.trees import names, texts

FURNITURE = "mkdir d e d/sub; echo one > f; echo two > g; echo three > d/x; ln -s f s"
_ends = count()


def shell(directory: Path, script: str) -> None:
    run("sh", "-ec", script, cwd=directory)


def events(watcher: Watcher, directory: Path) -> list[str]:
    """Returns the events so far, with repeats made one. It finds their end by making a last one in the directory."""
    (directory / (end := f"end-{next(_ends)}")).mkdir()
    return [line for line, _ in groupby(watcher.until(end)) if "end-" not in line]


def at_once(pair: Pair, script: str) -> None:
    """Has a script's changes reach the other device together."""
    with apart(pair.bob):
        shell(pair.here, script)
    pair.settle()


@pytest.fixture
def furnished(pair: Pair) -> Pair:
    shell(pair.here, FURNITURE)
    pair.settle()
    return pair


def later(pair: Pair, watcher: Watcher, changed: Path) -> list[str]:
    """Keeps the last event out of the update of those before it, in which their order would be lost."""
    pair.ann.sync()
    pair.bob.sync()
    return events(watcher, changed)


def local_and_remote(
    pair: Pair, commands: list[Callable[[Path], list]], scripts: list[str], *marked: str
) -> list[dict]:
    """Runs the scripts in two equal directories, of which one is watched where it changes, and the other elsewhere.

    Returns for each the events by watcher and script. The calls of one script must not depend on each other.
    """
    shell(pair.here, f"mkdir local remote; cd local; {FURNITURE}; cd ../remote; {FURNITURE}")
    pair.settle()
    seen: list[dict] = [{}, {}]
    for changed, found in zip((pair.there / "local", pair.here / "remote"), seen, strict=True):
        watched = pair.there / changed.name
        with ExitStack() as stack:
            marks = [watched / name for name in (".", *marked)]
            watchers = [stack.enter_context(watching(command(watched), watched, *marks)) for command in commands]
            for script in scripts:
                shell(changed, script)
                if changed.name == "remote":
                    pair.ann.sync()
                    pair.bob.sync()
                (changed / (end := f"end-{next(_ends)}")).mkdir()
                for number, watcher in enumerate(watchers):
                    found[number, script] = [line for line in watcher.until(end) if "end-" not in line]
    return seen


def by_path(seen: dict) -> dict:
    """Puts inotifywait's events for each path together, in their order, with repeats made one."""
    ordered = {key: sorted(lines, key=lambda line: line.partition(" ")[2]) for key, lines in seen.items()}
    return {key: [line for line, _ in groupby(lines)] for key, lines in ordered.items()}


def test_inotifywait_gets_the_events_of_a_local_change(pair: Pair) -> None:
    scripts = [
        "echo new > h; : > empty; echo more >> f; chmod 700 e; chmod 750 .; touch -c -h -d 2001-01-01 s; "
        "setfattr -n user.tag -v red d/x; mkdir new; ln -s nowhere link; mkfifo pipe; ln g hard",
        "rm hard; mv f renamed; mv empty d/sub; mv h d/x; rm link; rmdir new; echo over > g",
        "mv d moved; mv renamed e",
    ]
    local, remote = local_and_remote(pair, [partial(inotifywait, recursive=True)], scripts, "d/sub", "e")
    assert by_path(local)[0, scripts[0]][-2:] == ["CREATE pipe", "ATTRIB s"]
    assert by_path(remote) == by_path(local)


def test_watchdog_gio_and_node_get_them_too(pair: Pair) -> None:
    script = "echo new > h; echo more >> f; chmod 600 f; mv g renamed; mkdir new; rm s; rmdir e"
    local, remote = local_and_remote(pair, [programs.watchdog, programs.gio, programs.node], [script])

    def kinds(seen: dict) -> dict:
        """They merge events by their timing, and watchdog follows each with one for the directory."""
        return {key: {line for line in lines if not line.startswith("DirModified")} for key, lines in seen.items()}

    assert all(len(lines) >= 7 for lines in kinds(local).values())
    assert kinds(remote) == kinds(local)


def test_a_watch_on_the_file_itself_follows_it_to_its_end(pair: Pair) -> None:
    def command(path: Path) -> list:
        return inotifywait(path, path / "d/x", path / "d/sub")

    scripts = ["echo more >> d/x; chmod 700 d/sub", "ln d/x d/y", "mv d/x d/z; mv d/sub d/moved", "rm -r d/*"]
    local, remote = local_and_remote(pair, [command], scripts, "d/x", "d/sub")
    assert {"DELETE_SELF d/x", "DELETE_SELF d/sub/"} <= set(local[0, scripts[-1]])
    assert by_path(remote) == by_path(local)


def test_a_save_by_rename_ends_the_old_files_watch_and_names_the_new(furnished: Pair) -> None:
    there = furnished.there
    with watching(inotifywait(there, there / "f"), there, there, there / "f") as watcher:
        at_once(furnished, "echo saved > f.tmp; mv f.tmp f")
        seen = events(watcher, furnished.here)
    assert {"MOVED_TO f", "ATTRIB f", "DELETE_SELF f"} <= set(seen) and "DELETE f" not in seen
    assert texts(there)["f"] == "saved\n" and names(there) == names(furnished.here)


def test_a_watch_that_stays_with_a_readers_old_content_is_ended(pair: Pair) -> None:
    (pair.here / "big").write_text("old" * 10_000)
    pair.settle()
    path = pair.there / "big"
    with path.open() as reader, watching(inotifywait(path), pair.there, path) as watcher:
        (pair.here / "big").write_text("new" * 10_000)
        watcher.until("ATTRIB big")
        assert (reader.read(3), path.read_text()[:3]) == ("old", "new")
        reader.close()
        watcher.until("DELETE_SELF big")


def mirrored(lines: list[str], paths: set[str]) -> set[str]:
    """Follows inotifywait's events as a watcher that keeps a list would, and checks that each is possible."""
    moving = ""
    for line in lines:
        kinds, path = line.split(" ", 1)
        if kinds.startswith("CREATE"):
            assert path not in paths, line
            paths = paths | {path}
        elif kinds.startswith("DELETE") and "SELF" not in kinds:
            assert [each for each in paths if f"{each}/".startswith(f"{path}/")] == [path], line
            paths = paths - {path}
        elif kinds.startswith("MOVED_FROM"):
            moving = path
        elif kinds.startswith("MOVED_TO"):
            paths = {path} | {re.sub(f"^{re.escape(moving)}(?=/|$)", path, each) for each in paths}
    return paths


def tree(directory: Path) -> set[str]:
    return {str(path.relative_to(directory)) for path in directory.rglob("*") if "end-" not in path.name}


@pytest.mark.parametrize(
    "script",
    [
        "mv f t; mv g f; mv t g; mv d t; mv e d; mv t e",
        "mv f t; mv g f; mv s g; mv t s",
        "mv d/sub t; mv d t/d; mv t d",
        "mv d/sub t; rm -r d; mv t d",
        "rm -r d; mkdir d; rm f; mkdir f; rmdir e; echo file > e",
    ],
)
def test_tangled_changes_come_in_a_possible_order(furnished: Pair, script: str) -> None:
    there, before = furnished.there, tree(furnished.there)
    with watching(inotifywait(there, recursive=True), there, there, there / "d/sub", there / "e") as watcher:
        at_once(furnished, script)
        seen = events(watcher, furnished.here)
    assert seen and mirrored(seen, before) == tree(furnished.here) == tree(there)
    assert {path: (there / path).lstat().st_ino for path in tree(there)} == {
        path: (furnished.here / path).lstat().st_ino for path in tree(there)
    }


def test_a_recursive_watcher_hears_of_all_of_a_new_tree_and_goes_on_watching_it(pair: Pair) -> None:
    wanted = {f"FileCreatedEvent a/{path}" for path in ("one", "b/two", "b/c/three")}
    with watching(programs.watchdog(pair.there), pair.there) as watcher:
        at_once(pair, "mkdir -p a/b/c; echo 1 > a/one; echo 2 > a/b/two; echo 3 > a/b/c/three")
        watcher.until(lambda line: wanted.discard(line) or not wanted)
        shell(pair.here, "rm a/b/c/three")
        watcher.until("FileDeletedEvent a/b/c/three")


def test_a_watcher_reads_what_it_is_told_of_and_telling_changes_nothing(furnished: Pair) -> None:
    here, there = furnished.here, furnished.there
    with watching(inotifywait(there), there) as watcher:
        for number, script in enumerate(["echo {} > f", "echo {} > t; mv t f"]):
            assert (there / "f").read_text()
            shell(here, script.format(text := str(number) * (number + 1)))
            watcher.until(lambda line: line in ("MODIFY f", "MOVED_TO f"))
            assert (there / "f").read_text() in (f"{text}\n", *[""] * (number % 2 == 0))
            later(furnished, watcher, here)
        shell(here, "mv d moved; chmod 600 g; rm s; echo > new; mkdir newer")
        version = furnished.ann.sync()
        later(furnished, watcher, here)
    furnished.settle()
    assert furnished.bob.status().version == version + 1
    for path in (".", "moved", "g", "new", "newer"):
        ours, theirs = (here / path).stat(), (there / path).stat()
        assert (ours[3:], ours.st_mtime_ns, ours.st_ctime_ns) == (theirs[3:], theirs.st_mtime_ns, theirs.st_ctime_ns)


@contextmanager
def inside(directory: Path) -> Iterator[Callable[[], str]]:
    """Keeps a shell in a directory, and yields what asks it for `pwd -P`."""
    pipe = subprocess.PIPE
    script = "while read -r _; do /bin/pwd -P 2>&1; done"
    with subprocess.Popen(["sh", "-c", script], cwd=directory, stdin=pipe, stdout=pipe, text=True) as process:

        def ask() -> str:
            print(file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        yield ask


def test_a_shell_follows_its_directory_though_another_takes_the_name(pair: Pair) -> None:
    shell(pair.here, "mkdir -p proj/src")
    pair.settle()
    with inside(pair.there / "proj/src") as deep, inside(pair.there / "proj") as top:
        at_once(pair, "mv proj old; mkdir -p proj/src")
        wait_for(lambda: (top(), deep()) == (f"{pair.there}/old", f"{pair.there}/old/src"), "the shells to follow")
        assert (pair.there / "proj/src").stat().st_ino != (pair.there / "old/src").stat().st_ino
        at_once(pair, "mkdir new; mv old/src new/moved; rmdir old")
        wait_for(lambda: deep() == f"{pair.there}/new/moved", "the shell to follow again")
        wait_for(lambda: not top().startswith(str(pair.there)), "the other shell to lose its directory")


@pytest.mark.parametrize(
    ("script", "f_is", "x_is"),
    [
        ("mv f e/f; mv d/x y", "e/f", "y"),
        ("mv f f.1; echo > f; mv d e", "f.1", "e/d/x"),
        ("mv f t; mv d/x f; mv t d/x", "d/x", "f"),
    ],
)
def test_an_open_file_has_its_new_path(furnished: Pair, script: str, f_is: str, x_is: str) -> None:
    there = furnished.there
    with (there / "f").open() as first, (there / "d/x").open() as second:
        at_once(furnished, script)
        wanted = [str(there / f_is), str(there / x_is)]
        wait_for(lambda: [os.readlink(f"/proc/self/fd/{file.fileno()}") for file in (first, second)] == wanted, "both")
    assert texts(there) == texts(furnished.here)


def test_a_directory_that_was_removed_under_a_shell_can_come_back(furnished: Pair) -> None:
    there, version = furnished.there, furnished.ann.sync()
    with inside(there / "e"), watching(inotifywait(there), there) as watcher:
        (furnished.here / "e").rmdir()
        watcher.until("DELETE,ISDIR e")
        furnished.ann.ctl("restore", furnished.here / "e", "--at", str(version))
        furnished.settle()
        (there / "e/usable").touch()


def test_no_program_sees_what_a_replay_invents(furnished: Pair) -> None:
    """Names only ever move forward here, so one that is seen again after its successor was brought back by a replay."""
    here, there, done, faults = furnished.here, furnished.there, threading.Event(), []

    def look() -> None:
        while not done.is_set():
            listed = os.listdir(there)
            faults.extend(name for name in listed if name.startswith(".oceanfs"))
            for prefix in ("file-", "dir-"):
                newest = max((int(name.removeprefix(prefix)) for name in listed if name.startswith(prefix)), default=0)
                faults.extend(
                    old for n in range(max(newest - 4, 0), newest - 1) if os.path.lexists(old := there / f"{prefix}{n}")
                )
            with suppress(FileNotFoundError):
                if (text := (there / "f").read_text()) not in ("one\n", "saved\n"):
                    faults.append(text)

    shell(here, "touch file-0; mkdir dir-0")
    furnished.settle()
    with watching(inotifywait(there, recursive=True), there) as watcher:
        (looker := threading.Thread(target=look)).start()
        try:
            for n in range(5):
                shell(here, f"rm file-{n}; echo > file-{n + 1}; mv dir-{n} dir-{n + 1}; echo saved > t; mv t f")
                watcher.until(f"MOVED_TO,ISDIR dir-{n + 1}")
                furnished.settle()
        finally:
            done.set()
            looker.join()
    assert not faults and texts(there) == texts(here)


def test_a_helper_that_dies_or_hangs_is_replaced_and_holds_nothing_up(furnished: Pair) -> None:
    here, there, daemon = furnished.here, furnished.there, furnished.bob.pid()
    with watching(inotifywait(there), there) as watcher:
        later(furnished, watcher, here)
        os.kill(helper_of(daemon), signal.SIGKILL)
        shell(here, "rm g")
        watcher.until("DELETE g")
        os.kill(stuck := helper_of(daemon), signal.SIGSTOP)
        shell(here, "mv d moved; echo changed > f")
        furnished.settle()
        assert texts(there) == texts(here) and not (there / "d").exists()
        with suppress(ProcessLookupError):
            os.kill(stuck, signal.SIGKILL)  # as the daemon would a few seconds later
        watcher.until("MOVED_TO,ISDIR moved")


def test_a_late_replay_disturbs_nothing_that_programs_have_done_since(furnished: Pair) -> None:
    here, there = furnished.here, furnished.there
    with watching(inotifywait(there), there) as watcher:
        later(furnished, watcher, here)
        os.kill(helper := helper_of(furnished.bob.pid()), signal.SIGSTOP)
        try:
            shell(here, "rm g; echo new > opened; mkdir entered")
            wait_for(lambda: {"opened", "entered"} <= set(names(there)) and not (there / "g").exists(), "the changes")
            (there / "g").write_text("made again here")
            with (there / "opened").open() as file, inside(there / "entered") as pwd:
                os.kill(helper, signal.SIGCONT)
                seen = later(furnished, watcher, here)
                assert os.readlink(f"/proc/self/fd/{file.fileno()}") == str(there / "opened")
                assert pwd() == str(there / "entered")
        finally:
            with suppress(ProcessLookupError):
                os.kill(helper, signal.SIGCONT)
    assert {"CLOSE_WRITE,CLOSE opened", "CREATE,ISDIR entered"} <= set(seen)
    assert "DELETE g" not in seen[seen.index("CREATE g") :]


def test_a_directory_that_both_devices_made_keeps_its_watch_and_its_shell(pair: Pair) -> None:
    with ExitStack() as stack:
        with apart(pair.bob):
            shell(pair.here, "mkdir both; echo > both/anns")
            shell(pair.there, "mkdir both; echo > both/bobs")
            pwd = stack.enter_context(inside(both := pair.there / "both"))
            watcher = stack.enter_context(watching(inotifywait(both), both))
        pair.settle()
        seen = events(watcher, pair.here / "both")
        assert seen == ["CREATE anns", "MODIFY anns", "CLOSE_WRITE,CLOSE anns"]
        wait_for(lambda: pwd() == str(both), "the shell to keep its path")


def test_only_what_is_watched_is_replayed(furnished: Pair) -> None:
    def calls() -> int:
        return int(re.search(r"syscw: (\d+)", Path(f"/proc/{helper_of(furnished.bob.pid())}/io").read_text())[1])

    there = furnished.there
    with watching(inotifywait(there / "e"), there, there / "e") as watcher:
        later(furnished, watcher, furnished.here / "e")
        assert names(there / "d")
        before = calls()
        at_once(furnished, "cd d; seq 200 | xargs touch")
        events(watcher, furnished.here / "e")
        assert calls() - before < 100


def test_the_helper_touches_nothing_but_the_mount_that_started_it(tmp_path: Path) -> None:
    (tmp_path / "precious").touch()
    command = [sys.executable, "-m", replay_helper.__name__, tmp_path, "12345"]
    answer = subprocess.run(
        command, input=replay_helper.framed(("unlink", (b"precious",))), capture_output=True, check=True
    )
    assert answer.stdout == replay_helper.framed((errno.ENODEV, None)) and (tmp_path / "precious").exists()


def test_strict_and_read_only_mounts_and_unmounting(fleet: Fleet) -> None:
    ann, bob = fleet.mounted("ann", "bob")
    assert helper_of(bob.pid()) is None
    shell(ann.root, FURNITURE)
    settle(ann, bob)

    shell(ann.root, "mkdir many; cd many; seq 400 | xargs touch")
    settle(ann, bob)
    with watching(inotifywait(bob.root / "many"), bob.root, bob.root / "many") as watcher:
        shutil.rmtree(ann.root / "many")
        watcher.until("DELETE many/")
        bob.client.unmount()  # in the middle of the replay
    assert helper_of(bob.pid()) is None

    settle(ann, bob)
    bob.mount(strict=True)
    with (bob.root / "made").open("x") as file, watching(inotifywait(bob.root), bob.root) as watcher:
        shell(bob.root, "mkdir own")
        settle(ann, bob)
        shell(ann.root, "mv made renamed")
        assert watcher.until("MOVED_TO renamed") == ["CREATE,ISDIR own", "MOVED_FROM made"]
        assert os.readlink(f"/proc/self/fd/{file.fileno()}") == str(bob.root / "renamed")
    bob.client.unmount()

    bob.mount(read_only=True)
    with inside(bob.root / "d") as pwd, watching(inotifywait(bob.root / "g"), bob.root, bob.root / "g") as watcher:
        shell(ann.root, "mv d e/d; rm g")
        watcher.until("DELETE_SELF g")
        wait_for(lambda: pwd() == f"{bob.root}/e/d", "the shell to follow")
    helper = helper_of(bob.pid())
    bob.kill()
    wait_for(lambda: not _is_running(helper), "the helper to end with the daemon")


def _is_running(pid: int) -> bool:
    with suppress(FileNotFoundError, ProcessLookupError):
        return bool(Path(f"/proc/{pid}/cmdline").read_bytes())
    return False
