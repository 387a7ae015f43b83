"""Unites the two sides' objects.

Either side may have run `git gc`, and so dropped objects that the other still had and has meanwhile begun to use.
"""

from collections.abc import Iterator

from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.plan import Plan

_OBJECTS = b"objects/"


def unite_objects(plan: Plan, paths: list[bytes]) -> None:
    """`paths` are those that the update changed. Its deletions hold only if our side has changed nothing at all."""
    mine, other = plan.mine.files, plan.other.files
    if any(other.ino(path) is None for path in paths) and plan.mine.fingerprint() == plan.was.fingerprint():
        plan.take(paths)
        return
    plan.take(path for path in paths if other.ino(path) and (mine.ino(path) is None or plan.is_unchanged_here(path)))
    dropped = (_OBJECTS + path for path in _dropped(plan.was.files.at(_OBJECTS), mine.at(_OBJECTS)))
    plan.take(path for path in dropped if other.file(path) is not None)


def _dropped(was: Directory, mine: Directory) -> Iterator[bytes]:
    """Yields the files that we dropped. They come back, and the next `git gc` decides again with both sides' refs."""
    for name in was.names():
        seen = was.ino(name)
        if name == b"info":  # the only one with directories in it
            yield from was.contents(name).keys() - mine.contents(name).keys()
        elif seen is None or seen != mine.ino(name) or was.records[seen] != mine.records[seen]:
            yield from (name + b"/" + each for each in {*was.names(name)} - {*mine.names(name)})
