"""Tells a `git status`, which rewrites the index and stages nothing, from later work that an undo must not lose."""

from collections.abc import Iterable
from contextlib import suppress

from oceanfs.btree.tree import Tree
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.entries import UnreadableRepository
from oceanfs.merge.units.git.layout import checkout_of
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.copy_inodes import copy_inodes, with_dependents
from oceanfs.volume.inode import Ino
from oceanfs.volume.records import Records
from oceanfs.volume.units.repository import INDEX, is_git_directory


def with_refreshed_indexes(earlier: Tree, present: Tree, paths: Iterable[bytes]) -> Tree:
    """Returns the earlier tree, with the present's file at each of these paths that is an equivalent index."""
    then, now = Records(earlier), Records(present)
    for path in paths:
        if path.endswith(b"/" + INDEX) and (ino := now.find(path)) is not None and _is_refreshed(then, now, ino):
            copy_inodes(with_dependents([ino], then, now), now, then)
    return then.draft.tree()


def _is_refreshed(then: Records, now: Records, ino: Ino) -> bool:
    top = next((link.parent for link in now.ancestry(ino) if is_git_directory(now, link.parent)), None)
    if top is None or top not in then:
        return False
    was, state = (GitState(Directory(records, top)) for records in (then, now))
    checkout = checkout_of(path := state.files.path_to(ino) or b"")
    with suppress(UnreadableRepository):
        return path == checkout + INDEX and was.files.ino(path) is not None and state.stages_the_same_as(was, checkout)
    return False
