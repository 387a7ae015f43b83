"""The steps by which git reads and changes its branches. Each generator pauses wherever an update could be cut."""

import errno
from contextlib import suppress

from oceanfs.volume.inode import FsError

HEADS, PACKED = ".git/refs/heads", ".git/packed-refs"


def make_bare(disk):
    """Its tips are made up, which only a repository with nothing checked out allows."""
    disk.put(".git/HEAD", b"ref: refs/heads/main\n")
    disk.put(".git/config", b"[core]\n\tbare = true\n")
    disk.mkdir(".git/objects")


def branches(disk):
    files = disk.read_files()
    return _packed(files) | _loose(files)


def move_branch(disk, name, tip):
    _lock(disk, f"{HEADS}/{name}.lock", tip + b"\n")
    yield
    disk.rename(f"{HEADS}/{name}.lock", f"{HEADS}/{name}")


def write_packed(disk, change):
    packed = sorted(change(_packed(disk.read_files())).items())
    lines = [b"%b refs/heads/%b\n" % (tip, name.encode()) for name, tip in packed]
    _lock(disk, PACKED + ".new", b"# pack-refs with: peeled fully-peeled sorted \n" + b"".join(lines))
    yield
    disk.rename(PACKED + ".new", PACKED)


def pack_refs(disk):
    loose = _loose(disk.read_files())
    yield from write_packed(disk, lambda packed: packed | loose)
    for name, tip in loose.items():
        yield
        if _loose(disk.read_files()).get(name) == tip:
            disk.unlink(f"{HEADS}/{name}")
        if "/" in name:
            with suppress(FsError):
                disk.rmdir(f"{HEADS}/{name.rpartition('/')[0]}")


def _lock(disk, path, data):
    if path in disk.paths():
        raise FsError(errno.EEXIST)
    disk.put(path, data)


def _loose(files):
    paths = [path for path in files if path.startswith(HEADS) and not path.endswith(".lock")]
    return {path.removeprefix(HEADS + "/"): files[path].strip() for path in paths}


def _packed(files):
    lines = [line.split() for line in files.get(PACKED, b"").splitlines()[1:]]
    return {name.decode().removeprefix("refs/heads/"): tip for tip, name in lines}
