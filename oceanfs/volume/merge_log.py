"""Records the latest text merges, each with its sides, so that a person can check what was merged unasked.

They are records in the volume's own tree, written by the merge itself. So every device has the same ones, and the
later side, which no version holds, stays readable. Nothing here depends on a clock or on the device.
"""

import enum
import functools
import re
from contextlib import suppress
from dataclasses import dataclass, replace

from blake3 import blake3

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Tree
from oceanfs.encoding.records import decode, encode
from oceanfs.encoding.shapes import MAX_INTEGER
from oceanfs.volume.extents import agree_up_to
from oceanfs.volume.inode import Content, Ino, Inode
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.records import Records

MAX_MERGES = 200
MAX_MERGES_OF_A_FILE = 5
"""This keeps a log that two devices keep appending to from pushing out all the other merges."""
MAX_KEPT_BYTES = 256 << 20
"""The limit on all kept sides together. A merge that is larger by itself is listed without its sides."""

_ID_BYTES = 4
_SUMMARY = b"\0"


class MergeSide(enum.StrEnum):
    """One of a merge's four texts. Both sides began from the base, and ours committed first."""

    BASE = "base"
    OURS = "ours"
    THEIRS = "theirs"
    RESULT = "result"


@dataclass(frozen=True, slots=True)
class MergeRecord:
    """The summary of one text merge, in the file that has this `lineage`. A later merge has a larger `serial`."""

    id: bytes
    serial: int
    lineage: Ino
    how: str
    device: str
    """The device whose side committed later."""
    time_ns: int
    """When the later of the two sides was written."""
    kept_bytes: int
    """The size of its sides together, or 0 if they are not kept."""

    def when(self, side: MergeSide) -> str:
        """Returns the name by which commands take one side as a past state."""
        return f"merge-{self.id.hex()}-{side}"


def list_merges(records: Records) -> list[MergeRecord]:
    """Lists the recorded merges, the newest first."""
    summaries = records.draft.scan(_key(_SUMMARY), _key(b"\1"))
    return sorted((_decoded(value.data) for _, value in summaries), key=lambda merge: -merge.serial)


def side_of(records: Records, merge: MergeRecord, side: MergeSide) -> Inode | None:
    value = records.draft.get(_key(side.encode(), merge.id))
    return None if value is None else Inode.from_value(value)


def method_shown(records: Records, merge: MergeRecord) -> str:
    """Names a merge for a person. It is recorded as `appends` if the later side appended, whatever the other did."""
    base, ours, theirs = (side_of(records, merge, side) for side in (MergeSide.BASE, MergeSide.OURS, MergeSide.THEIRS))
    if merge.how == "appends" and base and ours and theirs:
        with suppress(MissingBlock):  # a word is not worth a fetch
            for side in (ours, theirs):
                if not agree_up_to(records.node_store, base.content, side.content, base.content.size_bytes):
                    return "lines"
    return merge.how


def note_merge(records: Records, copy: Ino, original: Ino, mine: Inode) -> None:
    """Records that `copy`, which is still there, has just been merged into `original`, which had been `mine`."""
    conflict, result, lineage = records.conflict(copy), records[original], records.lineage_of(original)
    assert conflict is not None
    base, theirs = records.base(copy) or mine._replace(content=Content()), records[copy]
    sides = {MergeSide.BASE: base, MergeSide.OURS: mine, MergeSide.THEIRS: theirs, MergeSide.RESULT: result}
    earlier = list_merges(records)
    merge = MergeRecord(
        id=blake3(lineage.to_bytes(8) + result.merged).digest(_ID_BYTES),
        serial=earlier[0].serial + 1 if earlier else 0,
        lineage=lineage,
        how=result.merged.partition(b" ")[0].decode(),
        device=conflict.device,
        time_ns=min(max(mine.ctime_ns, theirs.ctime_ns, 0), MAX_INTEGER),
        kept_bytes=0,
    )
    last = next((each for each in earlier if each.lineage == lineage), None)
    if last is not None and (beginning := _continued(records, last, sides)) is not None:
        merge, sides = replace(merge, id=last.id), sides | beginning
    size_bytes = sum(inode.content.size_bytes for inode in sides.values())
    if size_bytes <= MAX_KEPT_BYTES:
        merge = replace(merge, kept_bytes=size_bytes)
    records.draft.set(_key(_SUMMARY, merge.id), Value(encode(merge)))
    for side, inode in sides.items():
        records.draft.set(_key(side.encode(), merge.id), inode.to_value() if merge.kept_bytes else None)
    _keep_bounds(records, [merge, *(each for each in earlier if each.id != merge.id)])


def _continued(records: Records, last: MergeRecord, sides: dict[MergeSide, Inode]) -> dict[MergeSide, Inode] | None:
    """Returns the sides that `last` began with, if this merge continues it: a device's saves in a row count as one."""
    kept = {side: inode for side in MergeSide if (inode := side_of(records, last, side)) is not None}
    joints = (MergeSide.THEIRS, MergeSide.BASE), (MergeSide.RESULT, MergeSide.OURS)
    if len(kept) == len(MergeSide) and all(kept[then].content == sides[now].content for then, now in joints):
        return {MergeSide.BASE: kept[MergeSide.BASE], MergeSide.OURS: kept[MergeSide.OURS]}
    return None


def _keep_bounds(records: Records, newest_first: list[MergeRecord]) -> None:
    of_file, count, kept_bytes = dict[Ino, int](), 0, 0
    for merge in newest_first:
        repeats = of_file.get(merge.lineage, 0)
        if count < MAX_MERGES and repeats < MAX_MERGES_OF_A_FILE and kept_bytes + merge.kept_bytes <= MAX_KEPT_BYTES:
            of_file[merge.lineage], count, kept_bytes = repeats + 1, count + 1, kept_bytes + merge.kept_bytes
        else:
            _forget(records, merge)


def forget_merges(records: Records, before_ns: int | None = None) -> None:
    """Forgets the merges whose sides were written before a time, or else all of them."""
    for merge in list_merges(records):
        if before_ns is None or merge.time_ns < before_ns:
            _forget(records, merge)


def without_merges(tree: Tree) -> Tree:
    """Strips the merges from a state that must not keep old text alive: a snapshot, or what dropped history leaves."""
    forget_merges(records := Records(tree))
    return records.draft.tree()


def state_with_side(tree: Tree, when: str) -> tuple[Tree, MergeRecord] | None:
    """Returns the tree with one file as a side of its merge had it, if `when` names a side that is kept."""
    records, named = Records(tree), re.fullmatch(rf"merge-([0-9a-f]{{{2 * _ID_BYTES}}})-({'|'.join(MergeSide)})", when)
    summary = None if named is None else tree.get(_key(_SUMMARY, bytes.fromhex(named[1])))
    if named is None or summary is None:
        return None
    merge = _decoded(summary.data)
    side, ino = side_of(records, merge, MergeSide(named[2])), records.current_of(merge.lineage)
    if side is None or ino is None:
        return None
    records.put_inode(ino, records[ino].with_content_of(side)._replace(mtime_ns=side.mtime_ns))
    return records.draft.tree(), merge


def is_side_key(key: bytes) -> bool:
    """Whether the value under this key is a side, and so an inode."""
    return key.startswith(_key(b"")) and not key.startswith(_key(_SUMMARY))


def _forget(records: Records, merge: MergeRecord) -> None:
    for part in (_SUMMARY, *(side.encode() for side in MergeSide)):
        records.draft.set(_key(part, merge.id), None)


def _key(part: bytes, id: bytes = b"") -> bytes:
    return key_for(VOLUME, KeyKind.MERGE, part + id)


@functools.lru_cache(2 * MAX_MERGES)
def _decoded(summary: bytes) -> MergeRecord:
    """Decodes a summary. It is cached, since each merge goes through all the earlier ones."""
    return decode(MergeRecord, summary)
