"""Archivers, their targets, and devices that recover from them."""

import os
import shutil
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from random import Random

from oceanfs.statedir import archive_recovery as resurrection
from oceanfs.statedir.directory import StateDirectory
from testkit.devices import ANY_PORT

MIB = 1 << 20
_numbers = count()


def noise(seed, size_bytes):
    return Random(seed).randbytes(size_bytes)


def archiver(fleet, need=2, total=3):
    """A mounted founder with an exported key, and its directories."""
    ann = fleet.founder().mount()
    ann.client.export_key(key_of(fleet))
    targets = [fleet.directory / f"target-{number}" for number in range(total)]
    ann.client.archive_set(need, targets)
    return ann, targets


def key_of(fleet):
    return fleet.directory / "recovery.key"


def recovered(fleet, targets, heir=None, **options):
    heir = heir or fleet.device(f"heir-{next(_numbers)}")
    saved, texts = key_of(fleet).read_bytes(), list(map(str, targets))
    resurrection.recover(StateDirectory(heir.state), saved, texts, heir.name, ANY_PORT, **options)
    return heir.mount()


def objects_in(*targets):
    return sorted(path for target in targets for path in Path(target).glob("*/*/*"))


def fragments_in(*targets):
    """The largest last."""
    return sorted((path for path in objects_in(*targets) if ".head." not in path.name), key=_size_unless_gone)


def bytes_in(*directories):
    return sum(_of_each_file(os.path.getsize, directories))


def contents_in(*directories):
    return _of_each_file(Path.read_bytes, directories)


def _of_each_file(read, directories):
    """Begins again if a daemon deletes a file meanwhile, since its content may have moved to an unlisted one."""
    while True:
        paths = [Path(parent, name) for each in directories for parent, _, names in os.walk(each) for name in names]
        with suppress(FileNotFoundError):
            return [read(path) for path in paths if not (path.is_symlink() or path.is_socket())]


def _size_unless_gone(path):
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def stored_bytes(device):
    return bytes_in(device.state / "store" / "packs")


def rot(path, at=None):
    """Flips a bit, and leaves no other trace."""
    before, data = path.stat(), bytearray(path.read_bytes())
    data[len(data) // 2 if at is None else at] ^= 1
    path.write_bytes(data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def rot_own_copy(device):
    """Of one block, in its largest pack."""
    rot(max((device.state / "store" / "packs").iterdir(), key=_size_unless_gone))


def empty(target):
    for folder in target.iterdir():
        shutil.rmtree(folder)


@contextmanager
def unplugged(*targets):
    for target in targets:
        target.rename(target.with_suffix(".away"))
    try:
        yield
    finally:
        for target in targets:
            target.with_suffix(".away").rename(target)


def safety(report):
    """Negative if it cannot be recovered."""
    return report.can_lose if report.recoverable else -1
