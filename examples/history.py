"""Reads one file at versions chosen in different ways."""

import oceanfs
from oceanfs import Where, always

PATH = "examples/report"

volume = oceanfs.open()
volume.commit(always().mkdir("examples", parents=True).write(PATH, b"draft"))
held = volume.version()
volume.commit(always().write(PATH, b"final"))

print("now:", volume.read(PATH).data.decode())
print("held:", volume.read(PATH, at=held).data.decode())
print("back then:", volume.read(PATH, at=Where(current_at_ns=held.time_ns)).data.decode())
print("fresh:", volume.read(PATH, at=Where(max_staleness_s=0)).data.decode())
