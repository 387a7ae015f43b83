"""How long after an editor starts to save does another mount read the new text?"""

import os
import random
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from benchmarks.bench import Bench
from benchmarks.speed import rivals
from benchmarks.speed.report import GLUSTERFS, MOOSEFS, OCEANFS, Row, Table
from benchmarks.speed.steps import VOTERS, timed

SAVES, SAVE_BYTES = 20, 4096
POLL_S, GIVE_UP_S = 0.001, 60
PAUSE_S = 0.03, 0.37
"""After each of the three. It varies, so as not to fall in step with a cache that expires each second."""


def measure(bench: Bench) -> Iterator[Table]:
    saves, home = bench.scaled(SAVES, least=3), bench.directory
    with bench.fleet() as fleet:
        mounts = {OCEANFS: [device.root for device in fleet.mounted(*VOTERS)]}
        mounts |= {MOOSEFS: rivals.moosefs(home), GLUSTERFS: rivals.glusterfs(home)}
        samples_ms = {name: list[float]() for name in mounts}
        for turn in range(saves + 1):
            for name, (here, there, *_) in mounts.items():
                took_s = timed(_save_and_see, here / "note", there / "note")
                if turn:  # the first fills the reader's caches
                    samples_ms[name].append(took_s * 1000)
                time.sleep(random.uniform(*PAUSE_S))
        typical = Row(f"Median of {saves}", samples_ms).ratio_under(1, MOOSEFS)
        worst = Row("Worst", {name: [max(each)] for name, each in samples_ms.items()})
        yield Table("A save is readable elsewhere, ms", [typical, worst])


def _save_and_see(here: Path, there: Path) -> None:
    text, temporary = os.urandom(SAVE_BYTES), here.with_suffix(".new")
    with temporary.open("wb", buffering=0) as file:
        file.write(text)
        os.fsync(file)
    temporary.replace(here)
    deadline_s = time.monotonic() + GIVE_UP_S
    while True:
        with suppress(OSError):  # the name may be absent, or stale, for a moment
            if there.read_bytes() == text:
                return
        assert time.monotonic() < deadline_s, f"{there} never showed the save"
        time.sleep(POLL_S)
