"""Seeded trees, and the check that two are equal."""

import os
import random
from pathlib import Path

from blake3 import blake3

from testkit.devices import Device, Fleet, settle, wait_until_connected

RUMOR_FILES, RUMOR_BYTES = 1779, 8 * 10**6
FILES_PER_DIRECTORY = 50
LONG_AGO_S = 10**9
"""rsync and Unison go by mtimes, so an edit must not share its second with the original."""

Contents = dict[str, bytes]
"""A digest for each file's path, and nothing for each directory's."""

_NO_NUL = bytes.maketrans(b"\0", b"\n")


def text(size_bytes: int, seed: int) -> bytes:
    """Lines of random bytes, 128 long on average, with no NUL."""
    generator, piece_bytes = random.Random(seed), 1 << 20
    pieces = (generator.randbytes(min(piece_bytes, size_bytes - at)) for at in range(0, size_bytes, piece_bytes))
    return b"".join(pieces).translate(_NO_NUL)


def path_of(number: int) -> str:
    directory = number // FILES_PER_DIRECTORY
    return f"part-{directory // FILES_PER_DIRECTORY:02}/folder-{directory:04}/file-{number:06}.txt"


def put(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (LONG_AGO_S, LONG_AGO_S))


def build(root: Path, files: int, file_bytes: int) -> None:
    for number in range(files):
        put(root / path_of(number), text(file_bytes, number))


def contents_of(root: Path) -> Contents:
    found: Contents = {}
    for directory, _, names in os.walk(root):
        inside = os.path.relpath(directory, root)
        found[inside] = b""
        for name in names:
            with open(f"{directory}/{name}", "rb", buffering=0) as file:
                found[f"{inside}/{name}"] = blake3(file.read()).digest()
    return found


def require(expected: Contents, *roots: Path) -> None:
    for root in roots:
        wrong = sorted({path for path, _ in expected.items() ^ contents_of(root).items()})
        assert not wrong, f"{root} is wrong at {len(wrong)} paths, such as {wrong[:5]}"


def volume_of(source: Path, fleet: Fleet, *names: str) -> list[Device]:
    """Mounted writers that each hold all of `source`."""
    devices = fleet.mounted(*names)
    devices[0].client.import_tree(source)
    settle(*devices)
    return devices


def add_device(fleet: Fleet, name: str) -> None:
    fleet.invited(fleet.devices[0], name).mount()
    wait_until_connected(*fleet.devices)
