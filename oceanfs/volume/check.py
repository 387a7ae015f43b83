"""Checks that a tree is a well-formed filesystem."""

from collections import Counter
from collections.abc import Iterator

from oceanfs.btree.tree import Tree
from oceanfs.volume.inode import ROOT
from oceanfs.volume.keys import VOLUME, KeyKind, ino_in, key_for, link_in, split_key
from oceanfs.volume.records import Records, nearest_above

STEP_KEYS = 256


def find_faults(tree: Tree) -> Iterator[str | None]:
    """Yields a sentence for each fault, and None every so often so that the caller can let other work run."""
    records = Records(tree)
    if ROOT not in records:
        yield "there is no root directory"
    indexed, roots = set(records.conflicted()), nearest_above(records, lambda ino: ino == ROOT)
    for count, (key, value) in enumerate(tree.scan(b"", b"\xff")):
        if count % STEP_KEYS == 0:
            yield None
        ino, kind, suffix = split_key(key)
        if ino == VOLUME:
            conflict = records.conflict(ino_in(suffix[8:])) if kind == KeyKind.COPY else None
            if kind == KeyKind.COPY and (conflict is None or conflict.original != ino_in(suffix)):
                yield f"the index of conflicts lists inode {ino_in(suffix[8:])}, which has no such conflict"
        elif kind == KeyKind.HEIR:
            if (heir := records.inode(ino_in(value.data))) is None or heir.lineage != ino:
                yield f"inode {ino} has an heir that does not descend from it"
        elif kind != KeyKind.ALIAS and ino not in records:
            yield f"inode {ino} has records but does not exist"
        elif kind == KeyKind.CONFLICT and ino not in indexed:
            yield f"inode {ino} has a conflict that the index does not list"
        elif kind == KeyKind.ENTRY and not tree.get(key_for(ino_in(value.data), KeyKind.LINK, key[:8] + suffix)):
            yield f"entry {suffix!r} of inode {ino} has no link back"
        elif kind == KeyKind.LINK and records.entry(*link_in(suffix)) != ino:
            yield f"inode {ino} links back to an entry that does not name it"
        elif kind == KeyKind.INODE:
            inode, links = records[ino], records.links(ino)
            kinds = Counter(child in records and records[child].is_directory for _, child in records.entries(ino))
            if (inode.links, inode.children, inode.subdirectories) != (len(links), kinds.total(), kinds[True]):
                yield f"inode {ino} has wrong counts"
            if (inode.is_directory and len(links) != (ino != ROOT)) or (kinds and not inode.is_directory):
                yield f"inode {ino} is not linked as its type requires"
            if ino != ROOT and not (links and roots.of(links[0].parent)):
                yield f"inode {ino} cannot be reached from the root"
