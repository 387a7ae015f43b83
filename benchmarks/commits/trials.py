"""The commit benchmark's three cases: one writer, a voter that fails, and eight writers."""

import os
import random
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from statistics import median

from benchmarks.commits.writers import Writer, all_writing
from benchmarks.machine import pid_of
from benchmarks.tables import Measurement
from testkit.devices import Device, Fleet, settle, wait_for, wait_until_connected

MEDIAN_TARGET_MS, FAILURE_TARGET_MS = 15, 200
REST_S = 0.02
"""Between lone commits, so that each finds the other voters idle."""
AFTERMATH_S = 0.4
WRITERS, SLICES = 8, 5


def measure(fleet: Fleet, commits: int, failures: int, duration_s: float) -> Iterator[Measurement]:
    """`commits` and `failures` are for each voter."""
    voters = [Writer(device) for device in fleet.mounted("ann", "bob", "cat")]
    settle(*fleet.devices)
    assert [round(3 * member.weight, 3) for member in voters[0].device.status().members] == [1, 1, 1]
    yield from _alone(voters, commits)
    killed = [ms for _ in range(failures) for victim in voters for ms in _failure(voters, victim, _kill)]
    what, target = f"Three write, one is killed, {3 * failures} times", f"slowest under {FAILURE_TARGET_MS} ms"
    yield Measurement(what, _spread(killed), target, max(killed) < FAILURE_TARGET_MS)
    frozen = [ms for victim in voters for ms in _failure(voters, victim, _freeze)]
    yield Measurement("Three write, one freezes with its connections open, 3 times", _spread(frozen))
    joined = [fleet.invited(voters[0].device, f"writer{n}").mount() for n in range(len(voters), WRITERS)]
    yield from _all_write([*voters, *map(Writer, joined)], duration_s)


def _alone(voters: Sequence[Writer], commits: int) -> Iterator[Measurement]:
    samples = []
    for writer in list(voters) * commits:
        time.sleep(REST_S)
        samples.append(writer.commit())
    published = [1000 * (each.committed_s - each.asked_s) for each in samples]
    target = f"median under {MEDIAN_TARGET_MS} ms"
    yield Measurement("One writes: publish to commit", _spread(published), target, median(published) < MEDIAN_TARGET_MS)
    yield Measurement("The same, `open` to commit", _spread([each.whole_ms for each in samples]))


def _failure(voters: Sequence[Writer], victim: Writer, fail: Callable[[Device], None]) -> list[float]:
    """The survivors' commits that were under way when the victim failed, or began soon after."""
    with all_writing(voters):
        wait_for(lambda: all(len(writer.samples) > 1 for writer in voters), "every voter to commit")
        time.sleep(random.uniform(0, 0.05))
        victim.is_doomed, failed_s = True, time.perf_counter()
        fail(victim.device)
    if victim.device.pid() is None:
        victim.device.mount()
    devices = [writer.device for writer in voters]
    wait_until_connected(*devices)
    settle(*devices)
    survivors = (writer for writer in voters if writer is not victim)
    return [each.whole_ms for writer in survivors for each in writer.samples if each.committed_s > failed_s]


def _kill(device: Device) -> None:
    device.kill()
    time.sleep(AFTERMATH_S)


def _freeze(device: Device) -> None:
    os.kill(pid := pid_of(device), signal.SIGSTOP)
    try:
        time.sleep(2.5)  # longer than any first timeout, which thawing would otherwise cut short
    finally:
        os.kill(pid, signal.SIGCONT)


def _all_write(writers: Sequence[Writer], duration_s: float) -> Iterator[Measurement]:
    devices = [writer.device for writer in writers]
    settle(*devices)
    begun_s = time.perf_counter()
    with all_writing(writers):
        time.sleep(duration_s)
    slices = [{int(SLICES * (each.committed_s - begun_s) / duration_s) for each in w.samples} for w in writers]
    counts = [len(writer.samples) for writer in writers]
    what, measured = f"{len(writers)} write for {duration_s:g} s", f"{min(counts)} to {max(counts)} commits each"
    yield Measurement(what, measured, "each commits in every fifth", all(each >= set(range(SLICES)) for each in slices))
    yield Measurement(
        "The same, `open` to commit", _spread([each.whole_ms for writer in writers for each in writer.samples])
    )
    settle(*devices)
    for device in devices:
        assert set(os.listdir(device.root / device.name)) == set(os.listdir(devices[0].root / device.name))


def _spread(times_ms: Sequence[float]) -> str:
    return f"median {median(times_ms):.1f} ms, slowest {max(times_ms):.0f} ms, of {len(times_ms):,}"
