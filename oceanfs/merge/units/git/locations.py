"""Finds the working tree of a checkout in the volume, and the checkout of a working tree."""

import re
from collections.abc import Iterator

from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.layout import CONFIG, MAIN
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.inode import ROOT, Ino
from oceanfs.volume.records import Records
from oceanfs.volume.units.repository import DOT_GIT

_MAX_PATH_BYTES = 4096
_WORK_TREE = re.compile(rb'^\s*worktree\s*=\s*"?(.*?)"?\s*$', re.IGNORECASE | re.MULTILINE)


def work_tree_of(state: GitState, checkout: bytes) -> Directory:
    """Returns a checkout's files. They read as empty if the repository is bare, or if they are outside the volume."""
    records, own = state.files.records, state.files.ino(checkout)
    if own is None or (link := records.first_link(own)) is None:
        return Directory(records, None)
    if checkout == MAIN and link.name == DOT_GIT:
        return Directory(records, link.parent)
    if checkout != MAIN:
        path = state.read(checkout + b"gitdir").strip().removesuffix(DOT_GIT)
    elif found := _WORK_TREE.search(state.read(CONFIG)):
        path = found[1]
    else:
        return Directory(records, None)
    places = (Directory(records, each) for each in _places(records, own, path))
    points_back = (each for each in places if each.read(DOT_GIT, _MAX_PATH_BYTES).strip().endswith(b"/" + link.name))
    return next(points_back, Directory(records, None))


def checkout_at(files: Directory) -> tuple[GitState, bytes]:
    """Returns the repository and the checkout whose files these are. The repository reads as empty if there is none."""
    records = files.records
    path = files.read(DOT_GIT, _MAX_PATH_BYTES).removeprefix(b"gitdir:").strip() if files.file(DOT_GIT) else DOT_GIT
    for own in _places(records, files.top, path) if files.top else ():
        places = [(own, MAIN)]
        if link := records.first_link(own):
            places += [(above.parent, b"worktrees/" + link.name + b"/") for above in records.links(link.parent)]
        for top, checkout in places:
            if (state := GitState(Directory(records, top))).is_repository and work_tree_of(state, checkout) == files:
                return state, checkout
    return GitState(Directory(records, None)), MAIN


def _places(records: Records, start: Ino, path: bytes) -> Iterator[Ino]:
    """Yields what a path may name. A full one begins with some device's mountpoint, so each of its endings is tried."""
    names = path[:_MAX_PATH_BYTES].split(b"/")
    tried = [(ROOT, names[at:]) for at in range(1, len(names) + 1)] if path.startswith(b"/") else [(start, names)]
    return filter(None, (_follow(records, *each) for each in tried))


def _follow(records: Records, start: Ino, names: list[bytes]) -> Ino | None:
    ino: Ino | None = start
    for name in names:
        if ino is not None and name == b"..":
            ino = link.parent if (link := records.first_link(ino)) else None
        elif ino is not None and name not in (b"", b"."):
            ino = records.entry(ino, name)
    return ino
