"""A counter that loses no increment, however many threads or devices run this at once."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import oceanfs
from oceanfs import absent, always, unchanged, when

PATH = "examples/counter"


def increment(volume: oceanfs.Volume) -> int:
    while True:
        seen = volume.read(PATH)
        value = int(seen.data) + 1
        with suppress(oceanfs.Aborted):  # another came first, and this device now has the version that says so
            volume.commit(when(unchanged(seen)).write(PATH, b"%d" % value))
            return value


volume = oceanfs.open()
volume.commit(when(absent(PATH)).mkdir("examples", parents=True).write(PATH, b"0"), always())
with ThreadPoolExecutor(2) as pool:
    print("counted to", max(pool.map(increment, [volume] * 20)))
