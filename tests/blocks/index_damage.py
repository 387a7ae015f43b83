"""Damages an index file in many ways, and prints how the store fares each time.

Run as a program, since LMDB may crash on what it reads. The next start then distrusts the index, as the daemon's does.
"""

import logging
import mmap
import os
import resource
import shutil
import signal
import sys
import traceback
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from random import Random

import lmdb
import trio

from oceanfs.blocks import index
from oceanfs.blocks.names import name_for
from oceanfs.blocks.scrub import check_index
from oceanfs.blocks.store import RowChange, Store
from tests.blocks.samples import add, block, state

PAGE_BYTES = mmap.PAGESIZE
KEYS = [b"k/%04d" % number for number in range(400)]
BLOCKS = [block(seed) for seed in range(40)]
OUTCOMES = ["unharmed", "rebuilt", "wrong until scrubbed", "wrong", "failed"]


def fill(directory):
    """Over several commits, so that the file holds outdated pages too."""
    random, model = Random(0), {}
    for turn in range(4):
        with closing(Store(directory)) as store:
            add(store, *BLOCKS[turn::4])
            values = {key: random.choice([None, random.randbytes(20), random.randbytes(60)]) for key in KEYS[turn::2]}
            values[KEYS[turn]] = random.randbytes(2 * PAGE_BYTES)
            store.write(RowChange(*row) for row in values.items())
            model |= values
    return model


def flip(at, bit, file):
    os.pwrite(file, bytes([os.pread(file, 1, at)[0] ^ 1 << bit]), at)


def zero(at, size_bytes, file):
    os.pwrite(file, bytes(size_bytes), at)


def cut(at, file):
    os.ftruncate(file, at)


def damages(size_bytes, random):
    while True:
        page = random.randrange(0, size_bytes, PAGE_BYTES)
        yield partial(zero, page, PAGE_BYTES)
        yield random.choice([partial(cut, page), partial(cut, page + 99), partial(zero, page + PAGE_BYTES - 512, 512)])
        yield partial(flip, page + 12, random.randrange(1, 4))  # the count of rows in the page
        for _ in range(3):
            offset = random.choice([random.randrange(160), random.randrange(PAGE_BYTES), -random.randrange(1, 160)])
            yield partial(flip, page + offset % PAGE_BYTES, random.randrange(8))


def agrees(store, model):
    return (
        all(store.get(key) == model.get(key) for key in KEYS)
        and state(store) == {key: value for key, value in model.items() if value is not None}
        and all(store.read_block(name_for(stored)) == stored for stored in BLOCKS)
    )


def use(directory, model, strike, writes_first):
    """Writes too, since a commit on top of damage must not make it look sound."""
    with closing(Store(directory)) as store:
        strike()
        is_right = writes_first or agrees(store, model)
        store.write(RowChange(key, model.get(key)) for key in KEYS[::7])
        trio.run(store.checkpoint)
        if is_right and agrees(store, model):
            return "rebuilt" if store.rebuilds else "unharmed"
        trio.run(check_index, store)
        return "wrong until scrubbed" if agrees(store, model) else "wrong"


def outcome(directory, model, damage, when, writes_first):
    def strike():
        with (directory / "index" / "data.mdb").open("r+b") as file:
            damage(file.fileno())

    if when == "at start":
        strike()
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            os._exit(OUTCOMES.index(use(directory, model, strike if when == "running" else int, writes_first)))
        except BaseException:
            traceback.print_exc()
            os._exit(OUTCOMES.index("failed"))
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if code >= 0 or -code not in (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE):
        return OUTCOMES[max(code, -1)]
    with closing(Store(directory, distrust_index=True)) as store:
        return "crashed" if agrees(store, model) else "wrong"


def main(top, size, when, cases):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    logging.disable()
    os.fsync = os.fdatasync = lambda descriptor: None
    lmdb.open = partial(lmdb.open, sync=False)
    if size == "large":
        index.SMALL_INDEX_ROWS = 0
    model, random = fill(sound := Path(top, "sound")), Random(size + when)
    data = (sound / "index" / "data.mdb").read_bytes()
    for damage in islice(damages(len(data), random), int(cases)):
        directory = shutil.copytree(sound, Path(top, "damaged"))
        result = outcome(directory, model, damage, when, random.random() < 0.3)
        is_in_branch = data[damage.args[0] // PAGE_BYTES * PAGE_BYTES + 10] == 1
        if result == "wrong until scrubbed" and is_in_branch and (size, when) != ("small", "at start"):
            result = "outdated"  # a pointer now leads to an earlier copy of the same page, which only an audit shows
        print(result, damage.func.__name__, *damage.args)
        shutil.rmtree(directory)


if __name__ == "__main__":
    main(*sys.argv[1:])
