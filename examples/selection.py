"""Reads the two ends of a large file, and then as much of it as is on this device while the rest is fetched."""

import oceanfs
from oceanfs import Range, always

PATH = "examples/archive"

volume = oceanfs.open()
volume.commit(always().mkdir("examples", parents=True).write(PATH, b"HEAD" + bytes(4 << 20) + b"TAIL"))

found = volume.stat(PATH)
header, trailer = volume.select(Range(PATH, 0, 4), Range(PATH, found.size_bytes - 4), at=found.version)
print("header:", header.data)
print("trailer:", trailer.data)

whole = volume.read(PATH, at=found.version, missing="partial_and_fetch")
print(f"{len(whole.data):,} bytes, of which {sum(map(len, whole.gaps)):,} are not here")
