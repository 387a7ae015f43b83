"""Finds the working tree of a checkout in the volume."""

import re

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
    names = path[:_MAX_PATH_BYTES].split(b"/")
    # A full path begins with some device's mountpoint, so each of its endings is tried.
    tried = [(ROOT, names[at:]) for at in range(1, len(names) + 1)] if path.startswith(b"/") else [(own, names)]
    places = (Directory(records, _follow(records, *each)) for each in tried)
    points_back = (each for each in places if each.read(DOT_GIT, _MAX_PATH_BYTES).strip().endswith(b"/" + link.name))
    return next(points_back, Directory(records, None))


def _follow(records: Records, start: Ino, names: list[bytes]) -> Ino | None:
    ino: Ino | None = start
    for name in names:
        if ino is not None and name == b"..":
            ino = link.parent if (link := records.first_link(ino)) else None
        elif ino is not None and name not in (b"", b"."):
            ino = records.entry(ino, name)
    return ino
