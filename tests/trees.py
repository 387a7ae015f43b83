"""Makes directory trees to copy, and describes trees so that two can be compared."""

import hashlib
import os
import random
import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

ODD_NAMES = (
    os.fsdecode(b"latin-\xe9\xff"),
    "case",
    "CASE",
    "caf\u00e9",
    "cafe\u0301",
    "line\nbreak",
    "\x1b[31mred",
    " -* '\"\\",
    "n" * 255,
)
BEFORE_1970_NS = -1_000_000_000_123_456_789
AFTER_2038_NS = 4_200_000_000_987_654_321


class Entry(NamedTuple):
    mode: int
    owner: tuple[int, int]
    mtime_ns: int
    content: str
    """A file's hash, or a symlink's target."""
    xattrs: dict[str, bytes]
    first_name: str
    """The same for hard links to one file."""


def grow_tree(top: Path, files: int, seed: int = 0) -> Path:
    """Like a system's documentation: mostly small files, a few large ones and some symlinks."""
    chance, directories = random.Random(seed), [top]
    top.mkdir()
    for number in range(files):
        parent = chance.choice(directories)
        if number % 10 == 0:
            directories.append(parent / f"directory-{number}")
            directories[-1].mkdir()
        if number % 25 == 0:
            (parent / f"link-{number}").symlink_to(f"file-{chance.randrange(files)}")
        size_bytes = 1_500_000 if number % 100 == 7 else chance.choice([0, 30, 900, 5000, 70_000])
        (parent / f"file-{number}").write_bytes(chance.randbytes(size_bytes))
    return top


def grow_awkward_tree(top: Path) -> Path:
    """One of everything that a copy might lose."""
    (top / "inner" / "empty").mkdir(parents=True)
    for name in ODD_NAMES:
        (top / name).write_bytes(os.fsencode(name))
    (top / "linked").write_text("one file, two names")
    (top / "inner" / "linked").hardlink_to(top / "linked")
    (top / "dangling").symlink_to("nowhere")
    (top / "to-inner").symlink_to("inner")
    os.mkfifo(top / "fifo")
    with (top / "sparse").open("wb") as sparse:
        sparse.seek(8 << 20)
        sparse.write(b"island")
        sparse.truncate(16 << 20)
    os.setxattr(top / "linked", "user.binary", bytes(range(256)))
    os.setxattr(top / "inner", "user.empty", b"")
    os.utime(top / "case", ns=(0, BEFORE_1970_NS))
    os.utime(top / "CASE", ns=(0, AFTER_2038_NS))
    (top / "linked").chmod(0o444)
    (top / "inner").chmod(0o2750)
    return top


def stir(top: Path, chance: random.Random, steps: int) -> None:
    """Random changes among a few names, so that they often meet."""
    for _ in range(steps):
        paths = sorted(top.rglob("*")) or [top / "a"]
        old, new = chance.choice(paths), chance.choice([top, *filter(Path.is_dir, paths)]) / chance.choice("abcd")
        with suppress(OSError):  # many of the choices are impossible
            match chance.choice(["mkdir", "mkdir", "write", "write", "rename", "rename", "link", "remove", "xattr"]):
                case "mkdir":
                    new.mkdir()
                case "write":
                    chance.choice([old, new]).write_text(str(chance.random()))
                case "rename":
                    old.rename(new)
                case "link":
                    new.hardlink_to(old)
                case "remove":
                    shutil.rmtree(old) if old.is_dir() else old.unlink()
                case "xattr":
                    os.setxattr(old, f"user.{new.name}", b"1")


def describe(top: Path) -> dict[str, Entry]:
    """All that is below `top`, by path."""
    entries: dict[str, Entry] = {}
    first_names: dict[int, str] = {}
    paths = (Path(parent, name) for parent, directories, files in os.walk(top) for name in directories + files)
    for path in sorted(paths):
        status, name = path.lstat(), str(path.relative_to(top))
        content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else ""
        if stat.S_ISREG(status.st_mode):
            content = hashlib.sha256(path.read_bytes()).hexdigest()
        keys = [key for key in os.listxattr(path, follow_symlinks=False) if key.startswith("user.")]
        xattrs = {key: os.getxattr(path, key, follow_symlinks=False) for key in keys}
        owner, first_name = (status.st_uid, status.st_gid), first_names.setdefault(status.st_ino, name)
        entries[name] = Entry(status.st_mode, owner, status.st_mtime_ns, content, xattrs, first_name)
    return entries


def texts(top: Path) -> dict[str, str]:
    """The files below `top`, by path."""
    return {str(path.relative_to(top)): path.read_text() for path in top.rglob("*") if path.is_file()}


def texts_so_far(top: Path) -> dict[str, str]:
    """For a wait, during which a daemon may move or delete a file between the listing and the reading."""
    try:
        return texts(top)
    except FileNotFoundError:
        return {}


def names(directory: Path) -> list[str]:
    return sorted(os.listdir(directory))


def write(top: Path, files: dict[str, str]) -> None:
    for path, text in files.items():
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).write_text(text)


def unnamed_file(directory: Path, flags: int = 0) -> BinaryIO:
    return open(os.open(directory, os.O_TMPFILE | os.O_RDWR | flags, 0o666), "r+b", 0)


def give_name(file: BinaryIO, path: Path) -> None:
    # Python calls `linkat`, and so follows the link, only if it is given a directory. An absolute path ignores that.
    os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
