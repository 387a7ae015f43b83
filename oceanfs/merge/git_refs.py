"""Keeps both tips of a git branch that moved on both sides.

A branch is a loose file if there is one, and otherwise a line of `packed-refs`. So two tips can hide each other with
no file changed by both sides. After the files are merged, this compares what git itself would read.
"""

import re
import stat
from collections.abc import Iterable

from oceanfs.merge.placement import Placement
from oceanfs.volume.changes import InodeChange
from oceanfs.volume.extents import read_content
from oceanfs.volume.file_draft import content_of
from oceanfs.volume.inode import Ino, Inode, Link
from oceanfs.volume.records import Records

PACKED_REFS = b"packed-refs"
MAX_PACKED_BYTES = 64 << 20
_LOOSE_SIZES = (41, 65)
"""A SHA-1 or SHA-256 in hex, and a newline."""
_TIP = re.compile(rb"[0-9a-f]{40}(?:[0-9a-f]{24})?")
_ENTRY = re.compile(rb"(%b) ([^\n]+)\n(?:\^%b\n)?" % (_TIP.pattern, _TIP.pattern))


def merge_packed_refs(base: bytes, ours: bytes, theirs: bytes) -> bytes | None:
    """Ref by ref. Where both moved one, ours stays, and `GitRefs` gives theirs a branch of its own."""
    was, mine, other = map(_parse, (base, ours, theirs))
    if was is None or mine is None or other is None:
        return None
    merged = {
        name: other.get(name) if mine.get(name) == was.get(name) else mine.get(name) or _moved(name, was, other)
        for name in sorted(mine | other)
    }
    return _header(ours) + b"".join(entry for entry in merged.values() if entry)


def _moved(name: bytes, was: dict[bytes, bytes], other: dict[bytes, bytes]) -> bytes | None:
    return None if other.get(name) == was.get(name) else other.get(name)


def _header(data: bytes) -> bytes:
    return data[: data.find(b"\n") + 1] if data.startswith(b"#") else b""


def _parse(data: bytes) -> dict[bytes, bytes] | None:
    entries, at = {}, len(_header(data))
    while entry := _ENTRY.match(data, at):
        entries[entry[2]], at = entry[0], entry.end()
    return entries if at == len(data) else None


class _Repository:
    def __init__(self, records: Records, top: Ino) -> None:
        self._records, self._top = records, records.resolve(top)
        packed = self.file(PACKED_REFS)
        content = None if packed is None else records[packed].content
        data = b"" if content is None else read_content(records.forest, content, 0, MAX_PACKED_BYTES)
        self.packed = {name: entry[: entry.index(b" ")] for name, entry in (_parse(data) or {}).items()}

    def file(self, path: bytes) -> Ino | None:
        ino = self._records.find(path, self._top)
        return ino if ino and self._records[ino].is_file else None

    def tip(self, ref: bytes) -> bytes | None:
        loose = self.file(ref)
        return self.packed.get(ref) if loose is None else _tip_in(self._records[loose])


def _tip_in(inode: Inode) -> bytes:
    """Whatever else a loose ref holds, such as the name of another, is its value too."""
    return inode.content.inline.strip() or inode.content.ref


class GitRefs:
    def __init__(self, before: Records, earlier: Records, ours: Records, theirs: Records, placement: Placement) -> None:
        """`earlier` is our side as it was before this merge."""
        self._before, self._earlier, self._ours, self._theirs = before, earlier, ours, theirs
        self._placement = placement
        self._touched: dict[Ino, set[bytes]] = {}

    def notice(self, change: InodeChange) -> None:
        for records, inode in ((self._before, change.old), (self._theirs, change.new)):
            if inode is None or not inode.is_file or (link := records.first_link(change.ino)) is None:
                continue
            if link.name == PACKED_REFS and records.entry(link.parent, b"HEAD"):
                self._touched.setdefault(link.parent, set())
            elif inode.content.size_bytes in _LOOSE_SIZES and not link.name.endswith(b".lock"):
                names: list[bytes] = []
                for step in records.ancestry(change.ino):
                    names.insert(0, step.name)
                    if step.name == b"refs" and len(names) > 1 and records.entry(step.parent, b"HEAD"):
                        self._touched.setdefault(step.parent, set()).add(b"/".join(names))
                        break

    def keep_tips(self) -> None:
        for top, refs in self._touched.items():
            if (here := self._ours.resolve(top)) not in self._ours:
                continue
            was, mine, other, result = (
                _Repository(records, top) for records in (self._before, self._earlier, self._theirs, self._ours)
            )
            refs.update(name for name, _ in was.packed.items() ^ other.packed.items() if _is_ref(name))
            for ref in sorted(refs):
                self._keep(here, ref, was.tip(ref), mine.tip(ref), other.tip(ref), result)

    def _keep(
        self, top: Ino, ref: bytes, was: bytes | None, mine: bytes | None, other: bytes | None, result: _Repository
    ) -> None:
        ours = self._ours
        wanted = other if mine == was or (mine is None and other != was) else mine
        if not all(_TIP.fullmatch(tip) for tip in (wanted, other) if tip is not None):
            return
        if wanted is None:
            if other is not None:
                self._keep_loser(top, ref, other)
            return
        loose = result.file(ref)
        if loose and None not in (mine, other) and (kept := ours.conflict(loose)) and kept.copy_name is None:
            ours.set_conflict(loose, None)  # packing a branch deletes its file, and is no clash
        if result.tip(ref) == wanted and other in (None, wanted):
            return
        if (link := self._place_of(top, ref)) is None:
            return
        has_lost = other not in (None, wanted) and (other != was or other in self._earlier_losers(top, ref, link))
        if result.tip(ref) != wanted or has_lost:
            loose = self._set(link, wanted)
        if has_lost and loose is not None and other is not None:
            for copy in _copies(ours, link):
                if other != was == _tip_in(ours[copy]) and copy not in self._before:
                    ours.remove(copy, ours.links(copy)[0])  # the writer's own earlier tip
            if all(_tip_in(ours[copy]) != other for copy in _copies(ours, link)):
                self._placement.attach_copy(self._new_file(link.parent, other), loose, link)

    def _keep_loser(self, top: Ino, ref: bytes, tip: bytes) -> None:
        """Our side deleted the branch. The writer's tip lives on in a copy, which its packing must not take away."""
        ours, earlier = self._ours, self._earlier
        for copy in self._earlier_copies(top, ref):
            if copy not in ours and _tip_in(earlier[copy]) == tip and (link := self._place_of(top, ref)) is not None:
                ours.copy_inode(copy, earlier, copy)
                ours.copy_conflict(copy, earlier, copy)
                self._placement.attach(copy, link._replace(name=earlier.links(copy)[0].name))

    def _earlier_losers(self, top: Ino, ref: bytes, link: Link) -> set[bytes]:
        """Packing may have removed their directory, and then `link` is in a new one."""
        earlier = self._earlier
        return {_tip_in(earlier[copy]) for copy in (*_copies(earlier, link), *self._earlier_copies(top, ref))}

    def _earlier_copies(self, top: Ino, ref: bytes) -> Iterable[Ino]:
        earlier, (directory, _, name) = self._earlier, ref.rpartition(b"/")
        parent = earlier.find(directory, earlier.resolve(top))
        return () if parent is None else _copies(earlier, Link(parent, name))

    def _place_of(self, top: Ino, ref: bytes) -> Link | None:
        """Makes the directories that packing removed. Where a file is in the way, the rest of the name is flattened."""
        ours, parent, steps = self._ours, top, ref.split(b"/")
        while len(steps) > 1:
            child = ours.entry(parent, steps[0])
            if child is None:
                child = self._placement.free_number(parent)
                ours.put_inode(child, ours[parent]._replace(links=0, children=0, subdirectories=0))
                ours.link(child, Link(parent, steps[0]))
            if not ours[child].is_directory:
                break
            parent, steps = child, steps[1:]
        link = Link(parent, b"-".join(steps)[:255])
        occupant = ours.entry(*link)
        return link if occupant is None or ours[occupant].is_file else None

    def _set(self, link: Link, tip: bytes) -> Ino:
        ours, ino = self._ours, self._ours.entry(*link)
        if ino is None:
            ours.link(ino := self._new_file(link.parent, tip), link)
        elif _tip_in(ours[ino]) != tip:
            ours.put_inode(ino, ours[ino]._replace(content=content_of(ours.forest, tip + b"\n")))
        return ino

    def _new_file(self, parent: Ino, tip: bytes) -> Ino:
        ino, model = self._placement.free_number(parent), self._ours[parent]
        times = model.atime_ns, model.mtime_ns, model.ctime_ns
        inode = Inode(stat.S_IFREG | model.mode & 0o666, model.uid, model.gid, *times)
        self._ours.put_inode(ino, inode._replace(content=content_of(self._ours.forest, tip + b"\n")))
        return ino


def _is_ref(name: bytes) -> bool:
    """A line of `packed-refs` is a user's text, and here it becomes a path."""
    steps = name.split(b"/")
    return steps[0] == b"refs" and len(steps) > 1 and all(re.fullmatch(rb"[^.\0][^\0]{0,254}", step) for step in steps)


def _copies(records: Records, link: Link) -> Iterable[Ino]:
    conflicts = {ino: records.conflict(ino) for ino in records.conflicted()}
    return [
        ino
        for ino, conflict in conflicts.items()
        if conflict and conflict.name == link.name and records.links(ino) == [(link.parent, conflict.copy_name)]
    ]
