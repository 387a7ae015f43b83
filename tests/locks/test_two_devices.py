"""Locks exclude programs on another device, and taking one shows what its last holder wrote."""

import mmap
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from testkit.devices import Pair, apart, run, wait_for, wait_until_connected
from tests.locks.programs import KINDS, READ, UNLOCK, WRITE, lock, obstacle, opened, until_waiting
from tests.trees import names

ROUNDS = int(os.environ.get("OCEANFS_LOCK_ROUNDS", "5"))
ADD = "n=$(cat counter 2>/dev/null); echo $((n + 1)) >"
SCRIPTS = {
    "flock makes the lock file": f"flock lock sh -c '{ADD} counter'",
    "the shell empties the lock file": f"(flock 9; {ADD} counter) 9> lock",
    "the holder signs the lock file": f"(flock 9; echo $$ $i >&9; {ADD} counter) 9> lock",
    "the counter is the lock file": f"flock counter sh -c '{ADD} counter'",
    "the counter is replaced": f"flock lock sh -c '{ADD} new; mv new counter'",
    "the locked counter is replaced": f"""
        until (flock 9; [ counter -ef /dev/fd/9 ] && {{ {ADD} new.$$; mv new.$$ counter; }}) 9>> counter; do :; done""",
    "the lock file is deleted": f"""
        until (flock 9; [ lock -ef /dev/fd/9 ] && {{ {ADD} counter; rm lock; }}) 9>> lock; do :; done""",
}


def sides(pair: Pair) -> tuple[Path, Path]:
    return pair.here, pair.there


def share(pair: Pair, name: str, data: bytes = b"") -> None:
    (pair.here / name).write_bytes(data)
    pair.settle()


@pytest.mark.parametrize("kind", KINDS)
def test_a_lock_excludes_the_other_device_until_it_is_released_or_closed(pair: Pair, kind: str) -> None:
    share(pair, "file")
    with opened(pair.there / "file") as there:
        with opened(pair.here / "file") as here:
            assert lock(kind, here) and not lock(kind, there) and not lock(kind, there, READ)
            assert lock(kind, here, READ) and lock(kind, there, READ)
            assert lock(kind, there, UNLOCK) and not lock(kind, there)
            assert lock("posix" if kind == "flock" else "flock", there)
        assert lock(kind, there)


def test_ranges_are_exact_and_getlk_finds_the_other_devices(pair: Pair) -> None:
    share(pair, "file")
    with opened(pair.here / "file") as here, opened(pair.there / "file") as there:
        assert (
            lock("posix", here, WRITE, 10, 10)
            and lock("posix", there, WRITE, 0, 10)
            and lock("posix", there, WRITE, 20)
        )
        assert not lock("posix", there, READ, 19, 1) and obstacle(there, READ) == (WRITE, 10, 10, 0)
        assert lock("posix", here, UNLOCK, 15, 1) and obstacle(there, WRITE, 15, 1) is None
        assert lock("posix", there, WRITE, 15, 1) and not lock("posix", there, WRITE, 15, 2)


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_counter_that_both_devices_race_for_from_nothing_is_exact(pair: Pair, script: str) -> None:
    loop = f"for i in $(seq {ROUNDS}); do {SCRIPTS[script]}\ndone"
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda side: run("sh", "-c", loop, cwd=side), sides(pair) * 2))
    assert [each.stderr for each in results] == [""] * 4
    pair.settle()
    assert [(side / "counter").read_text() for side in sides(pair)] == [f"{4 * ROUNDS}\n"] * 2
    if ">&9" not in SCRIPTS[script]:  # Emptying a file before locking it is a write that no lock covers.
        assert pair.conflicts(pair.ann) == [] and set(names(pair.here)) <= {"counter", "lock"}


@pytest.mark.parametrize("locked", ["counter", "lock"])
@pytest.mark.parametrize("kind", ["flock", "posix"])
def test_a_counter_in_a_file_that_both_make_and_keep_open_is_exact(pair: Pair, kind: str, locked: str) -> None:
    def count(files: dict[str, int]) -> None:
        for _ in range(ROUNDS):
            lock(kind, files[locked], waits=True)
            os.pwrite(files["counter"], b"%8d" % (int(os.pread(files["counter"], 8, 0) or 0) + 1), 0)
            lock(kind, files[locked], UNLOCK)

    with ExitStack() as stack, ThreadPoolExecutor(2) as pool:
        files = [
            {name: stack.enter_context(opened(side / name)) for name in {"counter", locked}} for side in sides(pair)
        ]
        list(pool.map(count, files))
    pair.settle()
    assert (int((pair.here / "counter").read_text()), pair.conflicts(pair.ann)) == (2 * ROUNDS, [])


@pytest.mark.parametrize("size_bytes", [0, 100_000], ids=["new", "large"])
def test_counters_in_one_file_that_each_have_a_range_are_exact(pair: Pair, size_bytes: int) -> None:
    def count(side: Path, first: int) -> None:
        with opened(side / "counters") as file:
            for turn in range(first, first + 2 * ROUNDS):
                lock("ofd", file, WRITE, at := turn % 2 * 8000, 8, waits=True)
                os.pwrite(file, (int.from_bytes(os.pread(file, 8, at)) + 1).to_bytes(8), at)
                lock("ofd", file, UNLOCK)

    share(pair, "counters", bytes(size_bytes))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, sides(pair) * 2, (0, 1, 1, 0)))
    pair.settle()
    data = (pair.there / "counters").read_bytes()
    assert ([int.from_bytes(data[at : at + 8]) for at in (0, 8000)], names(pair.there)) == (
        [4 * ROUNDS] * 2,
        ["counters"],
    )


def test_two_devices_write_their_own_ranges_of_one_page_at_once(pair: Pair) -> None:
    share(pair, "file", bytes(20_000))
    with opened(pair.here / "file") as here, opened(pair.there / "file") as there, mmap.mmap(there, 0) as memory:
        assert lock("posix", here, WRITE, 0, 4) and lock("posix", there, WRITE, 4, 4)
        memory[4:8] = b"mine"
        assert os.pwrite(here, b"ours", 0) and lock("posix", here, UNLOCK)
        assert lock("posix", there, READ, 0, 4) and memory[:8] == b"oursmine"
    pair.settle()
    assert ((pair.here / "file").read_bytes()[:8], names(pair.here)) == (b"oursmine", ["file"])


def test_a_mapped_page_that_is_stored_to_all_along_undoes_no_other_devices_range(pair: Pair, program) -> None:
    share(pair, "file", bytes(4096))
    (storer := program(pair.there))("(f := os.open('file', os.O_RDWR), lock('posix', f, WRITE, 8, 8))")
    storer("bool(memory := __import__('mmap').mmap(f, 0))")
    storer.begin("any(memory.__setitem__(8, n % 200) or __import__('time').sleep(1e-4) for n in range(1 << 60))")
    with opened(pair.here / "file") as here, opened(pair.there / "file") as there:
        for turn, file in enumerate((here, there) * 3):
            assert lock("posix", file, WRITE, 0, 8) and os.pread(file, 1, 0)[0] == turn
            assert os.pwrite(file, bytes([turn + 1]), 0) and lock("posix", file, UNLOCK)
    storer.close()
    pair.settle()
    assert ((pair.here / "file").read_bytes()[0], names(pair.here)) == (6, ["file"])


def test_a_record_that_two_devices_locked_while_apart_is_not_mixed(pair: Pair) -> None:
    share(pair, "file", bytes(4))
    with apart(pair.bob):
        wait_for(lambda: not pair.ann.connected(), "bob to be missed")
        for side, record in zip(sides(pair), (b"a\0", b"\0b"), strict=True):
            with opened(side / "file") as file:
                assert lock("posix", file, WRITE, 0, 2) and os.write(file, record)
    pair.settle()
    assert sorted(path.read_bytes() for path in pair.here.iterdir()) == [b"\0b\0\0", b"a\0\0\0"]


def test_mapped_pages_go_with_the_lock(pair: Pair) -> None:
    share(pair, "file", bytes(20_000))
    with ExitStack() as stack:
        files = [stack.enter_context(opened(side / "file")) for side in sides(pair)]
        maps = [stack.enter_context(mmap.mmap(file, 0)) for file in files]
        for turn in range(6):
            file, memory = files[turn % 2], maps[turn % 2]
            assert lock("posix", file) and memory[15_000] == turn
            memory[15_000] += 1
            lock("posix", file, UNLOCK)


def test_a_reader_keeps_one_state_of_its_open_file_until_it_takes_a_lock(pair: Pair) -> None:
    share(pair, "file", b"0" * 20_000)
    with opened(pair.there / "file", os.O_RDONLY) as reader:
        for old, new in (b"01", b"12"):
            with opened(pair.here / "file") as writer:
                assert lock("flock", writer)
                os.write(writer, bytes([new]) * 20_000)
                os.fsync(writer)
                pair.settle()
                assert (pair.there / "file").read_bytes()[0] == new and os.pread(reader, 1, 0)[0] == old
                assert not lock("flock", reader, READ)
            assert lock("flock", reader, READ) and os.pread(reader, 30_000, 0) == bytes([new]) * 20_000
            lock("flock", reader, UNLOCK)


def test_a_lock_follows_its_file_through_a_rename_and_leaves_the_old_name_free(pair: Pair) -> None:
    share(pair, "old")
    with opened(pair.here / "old") as held:
        assert lock("flock", held)
        (pair.there / "old").rename(pair.there / "new")
        run("flock", "-n", pair.there / "new", "true", code=1)
        pair.settle()
        run("flock", "-n", pair.there / "old", "true")


def test_locking_makes_no_version_and_needs_no_other_device_until_that_asks(pair: Pair) -> None:
    share(pair, "file")
    version = pair.ann.sync()
    with opened(pair.here / "file") as here, opened(pair.there / "file") as there:
        for file in (here, there, here):
            assert lock("flock", file) and lock("flock", file, UNLOCK)
        sent_bytes = pair.ann.status().bytes_sent
        assert all(lock("flock", here) and lock("flock", here, UNLOCK) for _ in range(500))
        assert pair.ann.status().bytes_sent - sent_bytes < 20_000
    pair.settle()
    assert pair.ann.sync() == version


def test_a_waiter_gets_its_turn_from_a_program_that_locks_again_at_once(pair: Pair, program) -> None:
    share(pair, "file")
    (waiter := program(pair.there))("(f := os.open('file', os.O_RDWR))")
    with opened(pair.here / "file") as busy:
        assert lock("flock", busy)
        waiter.wait_in("lock('flock', f, waits=True)")
        run("flock", "-w", "0.1", pair.there / "file", "true", code=1)
        wait_for(lambda: lock("flock", busy, UNLOCK) and not lock("flock", busy), "the waiter to get the lock")
        assert waiter.result() is True


def test_a_handover_leaves_alone_what_another_job_is_half_way_through(pair: Pair) -> None:
    share(pair, "download", b"whole")
    script = "import sys; f = open('download', 'wb', 0); f.write(b'half'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-Sc", script], cwd=pair.here, start_new_session=True, **pipes) as job:
        job.stdout.readline()
        for side in sides(pair):
            run("flock", side / "lock", "true")
        pair.settle()
        assert (pair.there / "download").read_bytes() == b"whole"


def test_an_ignored_file_is_locked_on_each_device_apart(pair: Pair) -> None:
    for device in (pair.ann, pair.bob):
        device.configure("ignore", "*.pid")
    with opened(pair.here / "app.pid") as here, opened(pair.there / "app.pid") as there:
        assert lock("flock", here) and lock("flock", there)
        run("flock", "-n", pair.here / "app.pid", "true", code=1)


def test_a_lock_on_a_file_that_git_keeps_to_each_device_excludes_the_other(pair: Pair) -> None:
    run("git", "init", "-q", pair.here)
    pair.settle()
    for turn, (side, other) in enumerate((sides(pair), sides(pair)[::-1])):
        with opened(side / ".git/job.lock") as held:
            assert lock("flock", held, waits=True)
            assert run("sh", "-c", "echo >> log; wc -l < log", cwd=side).stdout == f"{turn + 1}\n"
            run("flock", "-n", other / ".git/job.lock", "true", code=1)


def test_apart_each_device_grants_the_lock_and_together_again_only_one_does(pair: Pair) -> None:
    share(pair, "file")
    with opened(pair.here / "file") as here, opened(pair.there / "file") as there:
        assert lock("flock", here) and lock("flock", here, UNLOCK)
        with apart(pair.bob):
            wait_for(lambda: not pair.ann.connected(), "bob to be missed")
            assert lock("flock", there) and lock("flock", here) and lock("flock", here, UNLOCK)
        wait_until_connected(pair.ann, pair.bob)
        assert not lock("flock", here)


def test_a_program_that_opens_the_counter_anew_under_each_lock_makes_no_stale_save(pair: Pair) -> None:
    share(pair, "counter", b"count: 0\n")
    for turn, side in enumerate(sides(pair) * 3):
        with opened(side / "lock") as file:
            assert lock("flock", file) and (side / "counter").read_text() == f"count: {turn}\n"
            (side / "counter").write_text(f"count: {turn + 1}\n")
    pair.settle()
    assert pair.conflicts(pair.ann) == []


@pytest.mark.parametrize("script", ["flock makes the lock file", "the counter is replaced"])
def test_a_program_that_only_has_the_counter_open_hides_nothing_from_the_locks_holder(pair: Pair, script: str) -> None:
    share(pair, "counter", b"8\n")
    share(pair, "other", b"old")
    with ExitStack() as stack:
        idle = ["sh", "-c", "exec 3<> counter 4<> other; echo; read line"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        stack.enter_context(subprocess.Popen(idle, cwd=pair.there, start_new_session=True, **pipes)).stdout.readline()
        (pair.here / "other").write_bytes(b"new")
        for count, side in enumerate(sides(pair) * 2, 8):
            assert run("flock", "lock", "stat", "-c%s", "counter", cwd=side).stdout == f"{len(str(count)) + 1}\n"
            run("sh", "-c", SCRIPTS[script], cwd=side)
            assert (side / "counter").read_text() == f"{count + 1}\n"
        assert (pair.there / "other").read_bytes() == b"old"  # No lock was held when this was written.
    pair.settle()
    assert ((pair.here / "counter").read_text(), pair.conflicts(pair.ann)) == ("12\n", [])


UPDATES = {
    "read after opening to write": "take(), w := writer(), add(r, w, 0)",
    "open before the lock": "w := writer(), take(), add(r, w, 0)",
    "read anew": "take(), w := writer(), add(os.open('data', os.O_RDONLY), w, 0)",
    "never read the start": "take(), w := writer(), add(r, w, 150_000)",
}


@pytest.mark.parametrize("update", UPDATES)
def test_updates_under_a_lock_make_no_stale_save_however_they_read(pair: Pair, program, update: str) -> None:
    share(pair, "data", b"0" * 200_000)
    programs = [program(side) for side in sides(pair)]
    for each in programs:
        each("(r := os.open('data', os.O_RDONLY), f := os.open('lock', os.O_CREAT))")
        each("bool((take := lambda: lock('flock', f, waits=True), writer := lambda: os.open('data', os.O_WRONLY)))")
        each("bool(add := lambda r, w, at: os.pwrite(w, b'%08d' % (int(os.pread(r, 8, at)) + 1), at))")
    for each in [*programs, *programs, programs[1], programs[1]]:
        assert 8 in each(f"({UPDATES[update]}, os.close(w), lock('flock', f, UNLOCK))")
    pair.settle()
    assert ((pair.there / "data").read_bytes().strip(b"0"), pair.conflicts(pair.ann)) == (b"6", [])


def test_a_writer_that_opened_a_readers_old_content_is_brought_up_to_date_too(pair: Pair) -> None:
    """An open by name gets there too, if it comes just before the kernel is told of the change."""
    share(pair, "file", b"0" * 20_000)
    with opened(pair.there / "file", os.O_RDONLY) as reader:
        share(pair, "file", b"1" * 20_000)
        with opened(Path(f"/proc/self/fd/{reader}"), os.O_RDWR) as writer, opened(pair.there / "lock") as held:
            assert lock("flock", held) and os.pread(writer, 1, 0) == b"1" and os.write(writer, b"2")
    pair.settle()
    assert ((pair.here / "file").read_bytes()[:2], pair.conflicts(pair.ann)) == (b"21", [])


def test_a_lock_does_not_excuse_saving_over_what_was_written_without_it(pair: Pair, program) -> None:
    share(pair, "notes", b"first")
    (editor := program(pair.there))("Path('notes').read_text()")
    (pair.here / "notes").write_text("second")
    pair.settle()
    editor("lock('flock', os.open('notes', os.O_WRONLY)), Path('notes').write_text('first, edited')")
    pair.settle()
    assert sorted(path.read_text() for path in pair.here.iterdir()) == ["first, edited", "second"]


def test_a_lock_in_a_repository_waits_for_the_git_command_that_holds_its_files_back(pair: Pair) -> None:
    run("git", "init", "-q", pair.here)
    share(pair, "counter", b"0")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["git", "update-index", "--add", "--stdin"], cwd=pair.there, **pipes) as git:
        wait_for((pair.there / ".git/index.lock").exists, "git to begin")
        run("flock", "lock", "sh", "-c", "printf 1 > counter", cwd=pair.here)
        pair.ann.sync()
        pair.bob.sync()
        assert (pair.there / "counter").read_text() == "0"
        with subprocess.Popen(["flock", "counter", "cat", "counter"], cwd=pair.there, **pipes) as taker:
            until_waiting(taker.pid)
            git.stdin.close()
            assert taker.stdout.read() == b"1"


def test_a_lock_file_that_became_a_conflict_copy_keeps_its_lock_when_the_copy_goes(pair: Pair) -> None:
    share(pair, "lock")
    with opened(pair.there / "lock") as waiter:
        lock("flock", waiter)
        lock("flock", waiter, UNLOCK)
        with apart(pair.bob):
            (pair.here / "lock").write_bytes(b"\0 by ann")
            pair.ann.sync()
            os.write(waiter, b"\0 by bob")
            os.fsync(waiter)
        wait_until_connected(pair.ann, pair.bob)
        lock("flock", waiter, waits=True)
        pair.settle()
        lock("flock", waiter, UNLOCK)
        (copy,) = pair.here.glob("lock.conflict-bob-*")
        copy.unlink()
        pair.settle()
        lock("flock", waiter, waits=True)
        assert run("flock", "--nonblock", pair.here / "lock", "true", code=None).returncode == 1


@pytest.mark.parametrize("offsets", [(0, 8000), (8000, 0), (8, 0)])
def test_the_first_writes_to_an_empty_file_are_combined_under_their_ranges(
    pair: Pair, offsets: tuple[int, int]
) -> None:
    share(pair, "records")
    with opened(pair.here / "records") as here, opened(pair.there / "records") as there:
        for file, at in zip((here, there), offsets, strict=True):
            lock("ofd", file, WRITE, at, 8, waits=True)
        for side in sides(pair):
            os.close(os.open(side / "records", os.O_RDWR))  # Another program finds it empty, and saves nothing.
        for file, at in zip((here, there), offsets, strict=True):
            os.pwrite(file, b"%8d" % at, at)
            lock("ofd", file, UNLOCK)
        lock("ofd", here, WRITE, waits=True)
        assert [int(os.pread(here, 8, at)) for at in offsets] == list(offsets)
    pair.settle()
    assert names(pair.there) == ["records"]
