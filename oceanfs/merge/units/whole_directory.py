"""Merges a directory as one thing. An update applies to the whole of it or, if ours differs at all, to a copy."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from blake3 import blake3

from oceanfs.merge.inode_mapping import InodeEdit
from oceanfs.merge.sides import Sides
from oceanfs.merge.units.claims import release, seen_and_made
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.editing import PathEditor, our_directory
from oceanfs.merge.units.unit_merge import InodeEdits
from oceanfs.volume.acl import Acls
from oceanfs.volume.inode import Ino, Link

Fingerprint = Callable[[Directory], object]
"""A function whose result is equal for two directories with the same data, and false for one with none."""


def unseen_copies(sides: Sides, mine: Directory) -> list[Directory]:
    """Returns the conflict copies of our directory that hold the writer's work, and that it has not seen."""
    copies = _copies_of(sides, mine)
    unseen = (ino for ino, device in copies.items() if device == sides.origin.device and ino not in sides.before)
    return [Directory(sides.ours, ino) for ino in unseen]


def has_not_split(one: Directory, other: Directory) -> bool:
    """Whether two states are of one directory, and no merge between them has copied it or brought it back."""
    if one.top is None or one.top != other.top:
        return False
    return one.records[one.top].merged == other.records[one.top].merged


def merge_whole(
    sides: Sides, edits: InodeEdits, top: Ino, paths: set[bytes], fingerprint: Fingerprint
) -> Iterator[None]:
    """Merges the writer's directory `top`, in which it changed `paths`."""
    was, other = seen_and_made(sides, top)
    mine = our_directory(sides, sides.ours, top)
    if was.top is None and (mine.top is None or mine.top in sides.before):
        sides.placement.distinct.add(top)  # it is new, and what had its name before is another directory
        return
    release(sides, edits, top, paths)
    seen = fingerprint(was)
    yield
    match = next((each for each in _candidates(sides, mine) if fingerprint(each) == seen), None)
    if match is None:
        yield from _reconcile(sides, edits, top, mine, fingerprint)
    elif match.top is not None:
        yield from _make_like(sides, match.top, other) if match == mine else _fill_copy(sides, match.top, other)
        if was.top is not None and top in edits:
            _redirect(sides, edits[top], match.top, is_copy=match != mine)
        if match != mine and other.top is None:
            sides.placement.note_kept_in_place(mine.top)
    if was.top is not None and top in edits and (edits[top].target or sides.ours.resolve(top)) not in sides.ours:
        del edits[top]  # or a rename would bring back the directory without its files


def _candidates(sides: Sides, mine: Directory) -> Iterator[Directory]:
    """Yields our directory and each copy that the writer left alone, even one it saw: one in use keeps its name."""
    if mine.top is not None:
        yield mine
        for ino in _copies_of(sides, mine):
            was, made = seen_and_made(sides, ino)
            if was.top == made.top and was.contents() == made.contents():
                yield Directory(sides.ours, ino)


def _copies_of(sides: Sides, mine: Directory) -> dict[Ino, str]:
    """Returns our directory's conflict copies, each with the device whose work it holds."""
    ours = sides.ours
    conflicts = {ino: ours.conflict(ino) for ino in ours.conflicted() if ino != mine.top}
    of_ours = {ino: conflict for ino, conflict in conflicts.items() if conflict and conflict.original == mine.top}
    return {ino: conflict.device for ino, conflict in of_ours.items() if ours[ino].is_directory}


def _redirect(sides: Sides, edit: InodeEdit, target: Ino, *, is_copy: bool) -> None:
    """Sends the directory's own mode and name where its files went. A copy that is renamed so stays a conflict."""
    edit.target = target
    sides.placement.distinct.add(target)
    ours, conflict, place = sides.ours, sides.ours.conflict(target), sides.ours.first_link(target)
    for parent, name in edit.change.linked if is_copy else ():
        new = Link(ours.resolve(parent), name)
        if conflict and place and place == (new.parent, conflict.copy_name) and ours.entry(*new) is None:
            ours.unlink(target, place)
            ours.link(target, new)
            ours.set_conflict(target, replace(conflict, copy_name=name))


def _reconcile(sides: Sides, edits: InodeEdits, top: Ino, mine: Directory, fingerprint: Fingerprint) -> Iterator[None]:
    was, other = seen_and_made(sides, top)
    seen, made, held = fingerprint(was), fingerprint(other), fingerprint(mine)
    yield
    if other.top is None or (seen and not made):
        if held:
            edits.pop(top, None)
            sides.placement.note_kept_in_place(mine.top)
    elif made in (seen, held):
        return
    elif held and mine.top is not None:
        yield from _copy_beside(sides, mine.top, other, edits[top].change.linked if was.top and top in edits else [])
    elif (editor := PathEditor.recreating(sides, sides.theirs, top)) is not None:
        yield from _make_like(sides, editor.top, other)
        if was.top is not None:
            _note_split(sides, editor.top)
            sides.placement.note_kept_in_place(editor.top)


def _make_like(sides: Sides, top: Ino, source: Directory) -> Iterator[None]:
    editor = PathEditor(sides, top)
    mine, other = dict(editor.files.walk()), dict(source.walk())
    yield from editor.mirror((path for path in mine | other if mine.get(path) != other.get(path)), source)


def _fill_copy(sides: Sides, copy: Ino, source: Directory) -> Iterator[None]:
    """Makes a copy like `source`, with inode numbers of its own: a device using the original would take any others."""
    ours, editor, wanted = sides.ours, PathEditor(sides, copy), dict(source.walk())
    files = editor.files
    for path, inode in sorted(files.walk(), reverse=True):
        if path not in wanted or wanted[path].is_directory != inode.is_directory:
            editor.remove(path)
            yield
    for path, inode in wanted.items():
        above, _, name = path.rpartition(b"/")
        model = source.ino(path)
        assert model is not None
        if (ino := files.ino(path)) is not None:
            had = ours[ino]
            counted = inode.with_counts(inode.mtime_ns, inode.ctime_ns, had.links, had.children, had.subdirectories)
            if (like := counted._replace(lineage=had.lineage)) != had:
                ours.put_inode(ino, like)
                Acls.of(source.records, model).put(ours, ino)
        elif (parent := files.ino(above)) is not None:
            ours.link(sides.placement.new_copy(model), Link(parent, name))
        yield


def _copy_beside(sides: Sides, original: Ino, source: Directory, new_names: list[Link]) -> Iterator[None]:
    """Makes a conflict copy of `source`. `new_names` has where the update is moving the original, if it is."""
    ours = sides.ours
    moved = [Link(parent, link.name) for link in new_names if (parent := ours.resolve(link.parent)) in ours]
    if source.top is not None and (links := moved or ours.links(original)):
        copy = sides.placement.new_copy(source.top)
        sides.placement.attach_copy(copy, original, links[0])
        _note_split(sides, original)
        yield from _fill_copy(sides, copy, source)


def _note_split(sides: Sides, original: Ino) -> None:
    """Stamps a split directory. The stamp covers its files, since a device may have seen the other side win."""
    ours = sides.ours
    digest = blake3(ours[original].merged + sides.origin.update)
    for path, content in Directory(ours, original).contents().items():
        digest.update(path + b"\0" + content.ref + content.inline)
    ours.put_inode(original, ours[original]._replace(merged=b"split " + digest.digest(8)))
