"""Splits the changes made here into those that others may see, and those that a program has not finished."""

from oceanfs.btree.diff import diff
from oceanfs.btree.nodes import Value
from oceanfs.btree.tree import Edit
from oceanfs.volume.copy_inodes import copy_inodes, with_dependents
from oceanfs.volume.editors import tree_written_by
from oceanfs.volume.inode import Ino
from oceanfs.volume.journal import WorkingTrees
from oceanfs.volume.keys import VOLUME, KeyKind, key_for
from oceanfs.volume.layers import Layers
from oceanfs.volume.records import Records
from oceanfs.volume.units.plain import PlainFile
from oceanfs.volume.units.unit import Finished, Unit, Withheld

MIN_SENT_AHEAD_BYTES = 256 << 10
"""A smaller file's blocks are not worth a version of their own."""


def split_changes(layers: Layers, units: set[Unit], finished: Finished, device: str) -> WorkingTrees:
    """Writes out the working copy's trees, withholding what is unfinished in the `units` that programs are changing."""
    now, before, withheld = layers.shared, Records(layers.shared.draft.base), Withheld()
    for unit in units:
        unit.withhold(withheld, finished, before, now)
    unfinished = {unit.top for unit in units if isinstance(unit, PlainFile) and unit.top in finished}
    _send_ahead(now, unfinished & {*withheld.inodes, *withheld.contents}, device)
    whole = tree_written_by(device, now)
    if not (withheld.inodes or withheld.contents):
        return WorkingTrees(whole, layers.local.draft.tree())
    outgoing = Records(whole)
    reverted = with_dependents(withheld.inodes, outgoing, before)
    copy_inodes(reverted, before, outgoing)
    for ino, earlier in withheld.contents.items():
        if ino not in reverted:
            inode = outgoing[ino]._replace(mtime_ns=earlier.mtime_ns, ctime_ns=earlier.ctime_ns)
            outgoing.put_inode(ino, inode.with_content_of(earlier))
    published = tree_written_by(device, outgoing, now)
    edits: list[Edit] = [(each.key, each.new) for each in diff(published, whole)]
    inodes = frozenset([*reverted, *withheld.contents] if edits else [])
    return WorkingTrees(published, layers.local.draft.tree(), edits, inodes)


def _send_ahead(records: Records, inos: set[Ino], device: str) -> None:
    """Refers to what has been written of these files, and of no others, so that their blocks travel meanwhile."""
    own = device.encode() + b"\0"
    wanted = {
        own + ino.to_bytes(8): Value(b"", content.ref)
        for ino in inos
        if (content := records[ino].content).stored_bytes >= MIN_SENT_AHEAD_BYTES
    }
    present = {suffix: value for suffix, value in records.scan(VOLUME, KeyKind.UNFINISHED) if suffix.startswith(own)}
    for suffix in wanted | present:
        if wanted.get(suffix) != present.get(suffix):
            records.draft.set(key_for(VOLUME, KeyKind.UNFINISHED, suffix), wanted.get(suffix))
