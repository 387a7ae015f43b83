"""Merges a directory as one thing. An update applies to the whole of it or, if ours differs at all, to a copy."""

from collections.abc import Callable, Iterator

from oceanfs.merge.sides import Sides
from oceanfs.merge.units.claims import release, seen_and_made
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.editing import Editor, our_directory
from oceanfs.merge.units.unit_merge import Deeds
from oceanfs.volume.inode import Ino

Fingerprint = Callable[[Directory], object]
"""Equal for two directories that hold the same data, and false for one that holds none."""


def unseen_copies(sides: Sides, mine: Directory) -> list[Directory]:
    """The conflict copies of our directory that the writer made, and has not seen."""
    ours = sides.ours
    conflicts = {ino: ours.conflict(ino) for ino in ours.conflicted() if ino not in sides.before}
    return [
        Directory(ours, ino)
        for ino, conflict in conflicts.items()
        if conflict and conflict.original == mine.top != ino and conflict.device == sides.origin.device
    ]


def merge_whole(sides: Sides, deeds: Deeds, top: Ino, paths: set[bytes], fingerprint: Fingerprint) -> Iterator[None]:
    """`top` is the writer's directory, and `paths` what it changed there."""
    was, other = seen_and_made(sides, top)
    mine = our_directory(sides.ours, (was if other.top is None else other).records, top)
    if mine.top is None and was.top is None:
        return
    release(sides, deeds, top, paths)
    seen, made = fingerprint(was), fingerprint(other)
    yield
    candidates = [] if mine.top is None else [mine, *unseen_copies(sides, mine)]
    match = next((each for each in candidates if fingerprint(each) == seen), None)
    if match is not None and match.top is not None:
        yield from _make_like(Editor(sides, match.top), other)
        if match != mine and other.top is None:
            deeds.pop(top, None)
            sides.ours.remove(match.top, sides.ours.links(match.top)[0])
    elif made == seen or (mine.top is not None and made == fingerprint(mine)):
        return
    elif not made:
        _keep_against_delete(sides, deeds, top, mine)
    elif mine.top is not None and fingerprint(mine):
        yield from _copy_beside(sides, mine.top, other)
    elif (editor := Editor.remaking(sides, sides.theirs, top)) is not None:
        yield from _make_like(editor, other)
        if was.top is not None:
            _note_kept(sides, editor.top)


def _make_like(editor: Editor, source: Directory) -> Iterator[None]:
    mine, other = dict(editor.files.walk()), dict(source.walk())
    yield from editor.mirror((path for path in mine | other if mine.get(path) != other.get(path)), source)


def _keep_against_delete(sides: Sides, deeds: Deeds, top: Ino, mine: Directory) -> None:
    deeds.pop(top, None)
    if mine.top is not None:
        _note_kept(sides, mine.top)


def _copy_beside(sides: Sides, original: Ino, source: Directory) -> Iterator[None]:
    if source.top is not None and (link := sides.ours.first_link(original)) is not None:
        copy = sides.placement.new_copy(source.top)
        sides.placement.attach_copy(copy, original, link)
        yield from _make_like(Editor(sides, copy), source)


def _note_kept(sides: Sides, top: Ino) -> None:
    if (link := sides.ours.first_link(top)) is not None:
        sides.placement.note_kept(top, link.name)
