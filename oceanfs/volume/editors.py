"""Records which devices changed an inode, so that `log` can name them after the versions in between were thinned.

An inode's `editors` is a small version vector: for each device and kind of act, a number that rises with each update
in which the device did that. Whoever has another number in a later state did it in between. The latest come first.
"""

import enum
import functools
import struct
from collections.abc import Iterable
from operator import itemgetter

from blake3 import blake3

from oceanfs.btree.tree import Tree
from oceanfs.volume.inode import Ino, Inode
from oceanfs.volume.keys import PREFIX_BYTES, KeyKind, ino_in, link_in, prefix_for
from oceanfs.volume.records import Records

MAX_ENTRIES = 16

_ENTRY = struct.Struct(">4sI")
"""An entry is a digest of the device's name and the kind of edit, and then its number."""
_INODE, _LINK = int(KeyKind.INODE), int(KeyKind.LINK)


class EditKind(enum.StrEnum):
    """What a device did to an inode."""

    CHANGED = "changed"
    """It changed anything at all. For a directory, that includes the entries."""
    RENAMED = "renamed"
    REMOVED = "removed"
    """It removed something from this directory. What is removed has no inode left to record that."""


def tree_written_by(device: str, records: Records, earlier: Records | None = None) -> Tree:
    """Writes out a draft, with the device entered in each inode that it changes. The draft stays as it is.

    If the draft amends the result of an `earlier` one, what counts is what the two change together.
    """
    draft, acts = (earlier or records).draft, dict[Ino, list[EditKind]]()
    before, edits = Records(draft.base), dict(records.draft.edits())
    for key in draft.edited:
        kind = key[PREFIX_BYTES - 1]
        if kind == _INODE:
            acts.setdefault(ino_in(key), [])
        elif kind == _LINK and records.draft.get(key) is None and before.draft.get(key) is not None:
            ino, link = ino_in(key), link_in(key[PREFIX_BYTES:])
            if ino in records:
                acts.setdefault(ino, []).append(EditKind.RENAMED)
            if records.entry(*link) is None and (ino not in records or records[ino].links < before[ino].links):
                acts.setdefault(link.parent, []).append(EditKind.REMOVED)
    for ino, others in acts.items():
        if (inode := records.inode(ino)) is not None:
            editors = _editors_of(ino, inode, others, records, device, before)
            if editors != inode.editors:
                edits[prefix_for(ino, _INODE)] = inode.with_editors(editors).to_value()
    return records.draft.base.edited(sorted(edits.items(), key=itemgetter(0)))


def _editors_of(ino: Ino, inode: Inode, acts: list[EditKind], records: Records, device: str, before: Records) -> bytes:
    old = before.inode(ino)
    if inode.lineage and (old is None or old.lineage != inode.lineage):  # a save continues the file that it replaced
        replaced = before.current_of(Ino(inode.lineage)) or ino
        old = before.inode(replaced)
        acts = [EditKind.RENAMED] if old is not None and before.links(replaced) != records.links(ino) else []
    editors = b"" if old is None else old.editors
    if acts or old is None or inode.with_editors(editors) != old:
        return _advanced(editors, device, (EditKind.CHANGED, *dict.fromkeys(acts)))
    return editors


def merged_editors(mine: Inode, old: Inode, new: Inode) -> bytes:
    """Returns our editors, with the entries that an update changed between `old` and `new`."""
    return _joined(_entries_since(old, new), mine.editors)


def editors_since(old: Inode | None, new: Inode, act: EditKind, devices: Iterable[str]) -> list[str]:
    """Returns those of `devices` that made this kind of edit between two states of one file."""
    changed = _entries_since(old, new)
    return [device for device in devices if _tag(device, act) in changed]


def last_writer(inode: Inode, devices: Iterable[str]) -> str | None:
    """Returns the one of `devices` that changed the inode last, passing over any that has only renamed it."""
    entries = _entries(inode.editors)
    numbers = {entries[tag]: device for device in devices if (tag := _tag(device, EditKind.CHANGED)) in entries}
    for number, device in sorted(numbers.items(), reverse=True):
        if entries.get(_tag(device, EditKind.RENAMED)) != number or number - 1 not in numbers:
            return device
    return None


def last_writer_beside(original: Inode, copy: Inode, devices: Iterable[str]) -> str | None:
    """Returns who wrote a conflict's original. The merge enters the copy's writers there too, which do not count."""
    mine, other = _entries(original.editors), _entries(copy.editors)
    tags = {device: _tag(device, EditKind.CHANGED) for device in devices}
    return last_writer(original, [device for device, tag in tags.items() if mine.get(tag, 0) > other.get(tag, 0)])


def _entries_since(old: Inode | None, new: Inode) -> dict[bytes, int]:
    earlier = {} if old is None else _entries(old.editors)
    return {tag: number for tag, number in _entries(new.editors).items() if earlier.get(tag) != number}


@functools.lru_cache(256)
def _advanced(editors: bytes, device: str, acts: tuple[EditKind, ...]) -> bytes:
    number = (max(_entries(editors).values(), default=0) + 1) % (1 << 32)
    return _joined({_tag(device, act): number for act in acts}, editors)


def _joined(latest: dict[bytes, int], editors: bytes) -> bytes:
    entries = [*latest.items(), *(entry for entry in _entries(editors).items() if entry[0] not in latest)]
    return b"".join(_ENTRY.pack(*entry) for entry in entries[:MAX_ENTRIES])


def _entries(editors: bytes) -> dict[bytes, int]:
    return dict(_ENTRY.iter_unpack(editors[: len(editors) // _ENTRY.size * _ENTRY.size]))


def _tag(device: str, act: EditKind) -> bytes:
    return blake3(f"{device}\0{act}".encode()).digest(4)
