"""Lists the conflicts that a person has still to look at, and settles them."""

import os
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

from oceanfs.errors import OceanError
from oceanfs.merge.units.directory import Directory
from oceanfs.merge.units.git.advice import Advice, advise
from oceanfs.merge.units.git.layout import MAIN, Part, checkout_of, part_of
from oceanfs.merge.units.git.locations import work_tree_of
from oceanfs.merge.units.git.state import GitState
from oceanfs.volume.companions import beside, companions
from oceanfs.volume.inode import Ino, Link
from oceanfs.volume.records import KnownPaths, Records, nearest_above
from oceanfs.volume.saves import heritable_lineage
from oceanfs.volume.units.directory_database import is_whole_database
from oceanfs.volume.units.repository import is_git_directory


@dataclass(frozen=True, slots=True)
class OpenConflict:
    """A conflict that nobody has settled yet."""

    ino: Ino
    """The copy, or else the file that was kept. For a repository, git's own directory."""
    link: Link
    copy_link: Link | None
    path: bytes
    copy_path: bytes | None
    device: str
    is_incomplete: bool = False
    is_ignored: bool = False
    other_path: bytes = b""
    """The path that the device had renamed the file to, if its rename gave way to another."""
    advice: Advice | None = None
    """What to do in a repository, whose one conflict stands for all that is unsettled in git's own directory."""
    parts: tuple["OpenConflict", ...] = ()
    """The conflicts that this one stands for. Settling all of them settles it."""


def open_conflicts(records: Records) -> list[OpenConflict]:
    """Lists the conflicts by path. One whose copy has been deleted or given another name counts as settled."""
    by_repository = defaultdict[Ino | None, list[Ino]](list)
    paths, git_directories = KnownPaths(records), nearest_above(records, partial(is_git_directory, records))
    for ino in records.conflicted():
        by_repository[git_directories.of(ino)].append(ino)
    found = [each for ino in by_repository.pop(None, ()) if (each := _of_file(records, paths, ino))]
    found += [each for top, inos in by_repository.items() if top and (each := _of_repository(records, top, inos))]
    return sorted(found, key=lambda conflict: (conflict.path, conflict.copy_path or b""))


def _of_file(records: Records, known: KnownPaths, ino: Ino) -> OpenConflict | None:
    conflict = records.conflict(ino)
    assert conflict is not None
    if (link := next((link for link in records.links(ino) if conflict.copy_name in (None, link.name)), None)) is None:
        return None
    if conflict.other_path:
        kept = OpenConflict(ino, link, None, known.at(link), None, conflict.device)
        return replace(kept, other_path=conflict.other_path) if link.name == conflict.name else None
    if conflict.copy_name is None:
        return OpenConflict(ino, link, None, known.at(link), None, conflict.device, False, conflict.is_ignored)
    contested = Link(link.parent, conflict.name)
    paths = known.at(contested), known.at(link)
    return OpenConflict(ino, contested, link, *paths, conflict.device, conflict.is_incomplete)


def _of_repository(records: Records, top: Ino, inos: list[Ino]) -> OpenConflict | None:
    state, link = GitState(Directory(records, top)), records.first_link(top) or Link(top, b"")
    paths = {ino: state.files.path_to(ino) or b"" for ino in inos}
    known, not_refs = KnownPaths(records), [ino for ino in inos if part_of(paths[ino]) is not Part.REFS]
    files = [each for ino in not_refs if (each := _of_file(records, known, ino))]
    noted = [(checkout_of(paths[ino]), conflict) for ino in inos if (conflict := records.conflict(ino)) is not None]
    advice = advise(state, [(checkout, each.device, each.displaced) for checkout, each in noted if each.displaced])
    if advice is None and len(files) <= 1:
        return next(iter(files), None)
    if advice is None:
        summary = f"{len(files)} of git's own files clashed, and git goes by the originals"
        advice = Advice(files[0].device, summary, "oceanfs-ctl resolve . --keep original")
    whole = OpenConflict(top, link, None, records.path_of(work_tree_of(state, MAIN).top or top), None, advice.device)
    notes = [replace(whole, ino=ino) for ino in inos if all(ino != each.ino for each in files)]
    return replace(whole, advice=advice, parts=(*files, *notes))


def promote(records: Records, copy: Ino, now_ns: int | None = None) -> None:
    """Gives a conflict copy the contested name, and discards what had it."""
    conflict = records.conflict(copy)
    assert conflict is not None
    copy_link = next(link for link in records.links(copy) if link.name == conflict.copy_name)
    link = Link(copy_link.parent, conflict.name)
    original, lineage = records.entry(*link), None
    if original is not None:
        lineage = heritable_lineage(records, original)
        discard(records, original, link, now_ns)
    for suffix, ino in {b"": copy, **companions(records, copy_link)}.items():
        records.unlink(ino, beside(copy_link, suffix))
        if (stale := records.entry(*beside(link, suffix))) is not None:
            discard(records, stale, beside(link, suffix), now_ns)
        records.link(ino, beside(link, suffix), now_ns)
    records.set_conflict(copy, None)
    if now_ns is not None and original is not None and records[copy].is_file:
        records.put_inode(copy, records[copy].touched(now_ns))  # or `make` would keep what it built from the other
    if lineage is not None and records[copy].is_file:
        records.continue_lineage(copy, lineage)


def discard(records: Records, ino: Ino, link: Link, now_ns: int | None) -> None:
    """Removes one side of a conflict, with its companions. A full directory must be a database's or git's own."""
    if records[ino].children and not (is_whole_database(records, ino) or is_git_directory(records, ino)):
        raise OceanError(f"{os.fsdecode(link.name)!r} is a directory with files in it; move or delete it yourself.")
    for each, place in reversed(list(records.subtree(ino, link))):
        records.remove(each, place, now_ns)
    for suffix, each in companions(records, link).items():
        records.remove(each, beside(link, suffix), now_ns)
