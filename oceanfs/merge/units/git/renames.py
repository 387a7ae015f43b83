"""Finds the files of ours that went along when the writer renamed a directory on its own line of commits."""

from collections.abc import Iterator

from oceanfs.merge.units.directory import parents_of
from oceanfs.merge.units.git.divergence import Divergence


def moved_with_directory(divergence: Divergence) -> Iterator[tuple[bytes, bytes]]:
    """Yields each file that we track in a renamed directory: its path, and the path that the rename would give it."""
    renamed, tracked = _renamed_directories(divergence), divergence.mine.index.staged
    for path in tracked if renamed else ():
        if (directory := next((each for each in parents_of(path) if each in renamed), None)) is not None:
            moved = renamed[directory] + path.removeprefix(directory)
            if moved not in tracked and divergence.other.files.ino(moved) is None:
                yield path, moved


def _renamed_directories(divergence: Divergence) -> dict[bytes, bytes]:
    """Maps each renamed directory to its new path. A rename is known by a file that moved unchanged."""
    paths, renamed = sorted(divergence.committed), dict[bytes, bytes]()
    added = {divergence.in_their_commit(path): path for path in paths if divergence.in_seen_commit(path) is None}
    for old in (path for path in paths if divergence.in_their_commit(path) is None):
        new = added.get(divergence.in_seen_commit(old), b"")
        for one, other in zip(parents_of(old), parents_of(new), strict=False):
            if one != other and old.removeprefix(one) == new.removeprefix(other):
                renamed[one] = other
    return renamed
