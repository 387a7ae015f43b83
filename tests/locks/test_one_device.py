"""On one device, locks behave as the kernel's own do."""

import errno
import os
import signal
from pathlib import Path
from random import Random

import pytest

from testkit.devices import Device, run
from tests.locks.programs import KINDS, READ, UNLOCK, WRITE, lock, obstacle, opened

OPEN = "(f := os.open('file', os.O_RDWR | os.O_CREAT))"


def random_call(random: Random) -> str:
    file, start, size = f"files[{random.randrange(2)}]", random.randrange(8), random.randrange(4)
    mode = random.choice([READ, WRITE])
    calls = {
        f"lock({random.choice(KINDS)!r}, {file}, {random.choice([mode, mode, UNLOCK])}, {start}, {size})": 12,
        f"obstacle({file}, {mode}, {start}, {size}) is None": 4,
        f"os.close(os.dup({file}))": 1,
        "os.close(files.pop(0)) or files.append(os.open('file', os.O_RDWR))": 1,
    }
    return random.choices(list(calls), list(calls.values()))[0]


def test_random_calls_of_three_processes_give_what_they_give_on_a_real_disk(folder: Path, tmp_path: Path, program):
    random, twins = Random(0), [(program(folder), program(tmp_path)) for _ in range(3)]
    for each in (each for twin in twins for each in twin):
        each("len(files := [os.open('file', os.O_RDWR | os.O_CREAT) for _ in range(2)])")
    results = set()
    for step in range(1500):
        (ours, real), call = random.choice(twins), random_call(random)
        results.add(expected := real(call))
        assert ours(call) == expected, (step, call)
    assert results == {True, False, None}


def test_getlk_names_the_holder_and_its_joined_range(folder: Path, program) -> None:
    (holder := program(folder))(OPEN)
    assert holder("lock('posix', f, WRITE, 10, 5) and lock('posix', f, WRITE, 15, 5) and lock('posix', f, READ, 30)")
    with opened(folder / "file") as file:
        assert obstacle(file, READ) == (WRITE, 10, 10, holder.process.pid)
        assert obstacle(file, WRITE, 20) == (READ, 30, 0, holder.process.pid)
        assert obstacle(file, READ, 20) is None


def test_a_wait_that_would_never_end_fails_with_edeadlk(folder: Path, program) -> None:
    (other := program(folder))(OPEN)
    with opened(folder / "file") as file:
        assert lock("posix", file, WRITE, 0, 1) and other("lock('posix', f, WRITE, 1, 1)")
        other.wait_in("lock('posix', f, WRITE, 0, 1, waits=True)")
        with pytest.raises(OSError, check=lambda error: error.errno == errno.EDEADLK):
            lock("posix", file, WRITE, 1, 1, waits=True)
    assert other.result() is True


@pytest.mark.parametrize("kind", KINDS)
def test_a_waiter_that_is_killed_leaves_nothing_behind_and_the_next_gets_the_lock(folder: Path, program, kind: str):
    holder, killed, last = (program(folder) for _ in range(3))
    assert holder(f"lock({kind!r}, {OPEN})")
    for waiter in (killed, last):
        waiter(OPEN)
        waiter.wait_in(f"lock({kind!r}, f, waits=True)")
    killed.process.terminate()
    assert killed.process.wait(60) == -signal.SIGTERM
    holder.process.kill()
    assert last.result() is True


def test_flock_with_a_timeout_gives_up(folder: Path) -> None:
    with opened(folder / "file") as file:
        assert lock("flock", file)
        run("flock", "-w", "0.05", "-E", "7", folder / "file", "true", code=7)
    run("flock", "-n", folder / "file", "true")


def test_files_of_the_past_and_deleted_files_can_be_locked(solo: Device, folder: Path) -> None:
    (folder / "file").write_text("text")
    past = folder / ".snapshots" / str(solo.sync()) / "file"
    with opened(past, os.O_RDONLY) as one, opened(past, os.O_RDONLY) as other:
        assert lock("flock", one) and not lock("flock", other)
    with opened(folder / "file") as one, opened(folder / "file") as other:
        assert lock("flock", one)
        (folder / "file").unlink()
        with opened(folder / "file") as new:
            assert lock("flock", new) and not lock("flock", other)
