"""Evaluates a transaction on a tree. It reads no clock and draws no random number, so any device may do it."""

import errno
import hashlib
import stat
from collections.abc import Container, Generator, Iterator, Sequence
from itertools import count

from oceanfs.blocks.names import Bguid, MissingBlock, name_in
from oceanfs.btree.nodes import NodeStore
from oceanfs.btree.tree import Tree
from oceanfs.encoding.shapes import Malformed, NewerFormat
from oceanfs.history.version import GuardVerdict
from oceanfs.volume.chunks import MAX_CHUNK_BYTES
from oceanfs.volume.editors import tree_written_by
from oceanfs.volume.extents import Extent, extents_in, read_content
from oceanfs.volume.file_draft import FileDraft, content_of
from oceanfs.volume.files import Files
from oceanfs.volume.inode import (
    MAX_FILE_BYTES,
    ROOT,
    Content,
    ContentForm,
    ContentMark,
    FsError,
    Ino,
    Inode,
    InodeNumbers,
    Link,
    own_directory,
    spread_number,
)
from oceanfs.volume.layers import Layers
from oceanfs.volume.names import Names
from oceanfs.volume.records import Records
from oceanfs.volume.transaction import (
    MAX_SPLICED_BYTES,
    MAX_TARGET_BYTES,
    Action,
    Condition,
    Edit,
    Predicate,
    Transaction,
)

STEP_EXTENTS = 16


def tag_of(inode: Inode) -> bytes:
    """Returns a tag that differs whenever the file's content does. It reads no block."""
    content = inode.content
    described = b"%d %d %d " % (stat.S_IFMT(inode.mode), content.form, content.size_bytes)
    return hashlib.sha256(described + content.ref + content.inline).digest()[:16]


def payload_tree(node_store: NodeStore, payloads: Sequence[Content]) -> Tree:
    """Stores payloads as the nameless files of a volume, so that they replicate as any update's files do."""
    records = Records(Tree(node_store))
    records.put_inode(ROOT, own_directory(0))
    for ino, content in enumerate(payloads, ROOT + 1):
        records.put_inode(Ino(ino), Inode(stat.S_IFREG, 0, 0, 0, 0, 0, content=content))
    return records.draft.tree()


def deciding(
    transaction: Transaction,
    payloads: Tree,
    current: Tree,
    update: bytes,
    time_ns: int,
    lost: Container[Bguid],
    device: str,
) -> Generator[None, None, tuple[Tree, GuardVerdict]]:
    """Applies the first alternative whose conditions hold, and yields after each small piece of work.

    A transaction that needs a `lost` block aborts, or it would stop all commits.
    """
    editor, verdict = _EditApplier(current, update, time_ns), GuardVerdict()
    carried, numbers = Records(payloads), count(ROOT + 1)
    try:
        for place, branch in enumerate(transaction.branches):
            own = [Ino(next(numbers)) if edit.action.has_payload else None for edit in branch.edits]
            for condition in branch.conditions:
                yield
                if not _holds(condition, editor.records):
                    break
            else:
                for step, (edit, ino) in enumerate(zip(branch.edits, own, strict=True)):
                    verdict, payload = GuardVerdict(place, step), None if ino is None else carried.inode(ino)
                    yield
                    yield from editor.make(edit, Content() if payload is None else payload.content)
                return tree_written_by(device, editor.records), GuardVerdict(place)
    except (FsError, Malformed, MissingBlock) as error:
        if isinstance(error, NewerFormat) or (isinstance(error, MissingBlock) and error.name not in lost):
            raise
        code = error.errno if isinstance(error, FsError) and error.errno else errno.EIO
        return current, GuardVerdict(verdict.alternative, verdict.change, code)
    return current, verdict


def _holds(condition: Condition, records: Records) -> bool:
    if condition.test is Predicate.VERSION_IS:
        return name_in(records.draft.base.root) == condition.digest
    ino = records.find(condition.path)
    if ino is None or condition.test in (Predicate.EXISTS, Predicate.ABSENT):
        return (ino is None) == (condition.test is Predicate.ABSENT)
    inode = records[ino]
    if condition.test is Predicate.UNCHANGED:
        return tag_of(inode) == condition.digest
    if not inode.is_file or inode.content.size_bytes != condition.number:
        return False
    data = read_content(records.node_store, inode.content, 0, condition.number)
    return hashlib.sha256(data).digest() == condition.digest


class _EditApplier:
    """Makes a transaction's edits through `Names`, so that they get the mount's checks and its detection of saves."""

    def __init__(self, tree: Tree, update: bytes, now_ns: int) -> None:
        self._layers, self._now_ns = Layers(tree, Tree(tree.node_store)), now_ns
        self._names = Names(self._layers, Files(self._layers), InodeNumbers(spread_number(update)))
        self.records, self._node_store = self._layers.shared, tree.node_store
        self._spliced_bytes = 0

    def make(self, edit: Edit, payload: Content) -> Iterator[None]:
        records, now_ns = self.records, self._now_ns
        match edit.action:
            case Action.MKDIR:
                self._create(edit.path, stat.S_IFDIR | 0o755)
            case Action.MKDIRS:
                yield from self._make_directories(edit.path)
            case Action.SYMLINK:
                if not 0 < len(edit.other) <= MAX_TARGET_BYTES or b"\0" in edit.other:
                    raise FsError(errno.EINVAL)
                self._create(edit.path, stat.S_IFLNK | 0o777, content_of(self._node_store, edit.other))
            case Action.REMOVE:
                is_directory = records[self._find(edit.path)].is_directory
                self._names.remove(self._link(edit.path), now_ns, directory=is_directory)
            case Action.RENAME:
                self._names.rename(self._link(edit.path), self._link(edit.other), now_ns)
            case Action.CHMOD:
                inode = records[ino := self._find(edit.path)]
                if stat.S_ISLNK(inode.mode):
                    raise FsError(errno.ELOOP)
                mode = stat.S_IFMT(inode.mode) | edit.number & 0o7777
                records.put_inode(ino, inode._replace(mode=mode, ctime_ns=now_ns))
            case _:
                yield from self._change_content(edit, payload)
        self._require_shared()

    def _make_directories(self, path: bytes) -> Iterator[None]:
        ino = ROOT
        for name in filter(None, path.split(b"/")):
            ino = self.records.entry(ino, name) or self._names.create(Link(ino, name), own_directory(self._now_ns))
            yield
        if not self.records[ino].is_directory:
            raise FsError(errno.EEXIST)

    def _change_content(self, edit: Edit, payload: Content) -> Iterator[None]:
        """Keeps the inode, so that to an open handle and to a merge this is an edit of the same file."""
        if edit.action is not Action.TRUNCATE and self.records.find(edit.path) is None:
            self._create(edit.path, stat.S_IFREG | 0o644)
        inode, content = self.records[ino := self._find(edit.path)], payload
        if not inode.is_file:
            raise FsError(errno.EISDIR if inode.is_directory else errno.EINVAL)
        if edit.action is not Action.WRITE:
            draft = FileDraft(self._node_store, inode.content)
            offset = draft.size_bytes if edit.action is Action.APPEND else edit.number
            self._spliced_bytes += payload.size_bytes
            if offset + payload.size_bytes > MAX_FILE_BYTES or self._spliced_bytes > MAX_SPLICED_BYTES:
                raise FsError(errno.EFBIG)
            if edit.action is Action.TRUNCATE:
                draft.truncate(offset)
            else:
                yield from self._insert(draft, offset, payload)
            content = draft.content()
        now_ns, marks = self._now_ns, inode.marks & ContentMark.NO_TEXT_MERGE.value
        changed = inode.rewritten(content, marks).touched(now_ns)
        self.records.put_inode(ino, changed)

    def _insert(self, draft: FileDraft, offset: int, payload: Content) -> Iterator[None]:
        """Splices a payload in, or copies a short one, so that a log does not get an extent for every line."""
        if payload.form != ContentForm.EXTENTS or payload.size_bytes <= MAX_CHUNK_BYTES:
            draft.write(offset, read_content(self._node_store, payload, 0, payload.size_bytes))
            return
        for place, extent in enumerate(extents_in(Tree(self._node_store, payload.ref), 0, payload.size_bytes)):
            draft.splice(Extent(offset + extent.start, offset + extent.stop, extent.ref, extent.skip))
            if place % STEP_EXTENTS == 0:
                yield

    def _create(self, path: bytes, mode: int, content: Content | None = None) -> None:
        inode = own_directory(self._now_ns)._replace(mode=mode, content=content or Content())
        self._names.create(self._link(path), inode)
        self._require_shared()

    def _require_shared(self) -> None:
        if self._layers.has_local:  # a lock file or a database's shared memory, which no version can hold
            raise FsError(errno.EXDEV)

    def _find(self, path: bytes) -> Ino:
        if (ino := self.records.find(path)) is None:
            raise FsError(errno.ENOENT)
        return ino

    def _link(self, path: bytes) -> Link:
        parent, _, name = path.rpartition(b"/")
        return Link(self._find(parent), name)
