"""Decodes git's objects, loose and packed, with dulwich. Importing that takes a fifth of a second."""

import io
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dulwich.errors import ApplyDeltaError, FileFormatException
from dulwich.object_format import SHA1, SHA256, ObjectFormat
from dulwich.objects import Commit, ObjectID, ShaFile, parse_tree
from dulwich.pack import PackIndex, apply_delta, load_pack_index_file, unpack_object

from oceanfs.blocks.cache import Cache
from oceanfs.btree.nodes import NodeStore
from oceanfs.merge.units.git.entries import Entry, Oid, UnreadableRepository
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content

MAX_OBJECT_BYTES = 256 << 20
MAX_DELTAS = 4096
"""Git makes no chain of deltas that is longer than this."""

_indexes: Cache[Content, PackIndex] = Cache(64 << 20)


def loose_object(node_store: NodeStore, content: Content, oid: Oid) -> tuple[int, bytes]:
    """Returns an object's type, by git's numbers, and its bytes."""
    with _decoding():
        file = io.BytesIO(_whole(node_store, content))
        found = ShaFile.from_file(file, object_format=_format_of(oid), max_size=MAX_OBJECT_BYTES)
        return found.type_num, found.as_raw_string()


def offset_in_pack(node_store: NodeStore, index: Content, oid: Oid) -> int | None:
    with _decoding():
        if (loaded := _indexes.get(index)) is None:
            with io.BytesIO(_whole(node_store, index)) as file:  # dulwich reads it all, and warns if it is left open
                loaded = load_pack_index_file("", file, _format_of(oid))
            _indexes.put(index, loaded, index.size_bytes)
        with suppress(KeyError):
            return loaded.object_offset(ObjectID(oid))
    return None


def packed_object(node_store: NodeStore, index: Content, pack: Content, oid: Oid) -> tuple[int, bytes]:
    """Reads an object from a pack. dulwich's own reader maps the whole file, and these packs are not files."""
    offset, deltas = offset_in_pack(node_store, index, oid), list[bytes]()
    with _decoding():
        while offset is not None and len(deltas) < MAX_DELTAS:
            stream = _Stream(node_store, pack, offset)
            found, _ = unpack_object(stream.read, _format_of(oid).hash_func, zlib_bufsize=4096)
            data, base = b"".join(found.decomp_chunks), found.delta_base
            if base is None:
                for delta in reversed(deltas):
                    data = b"".join(apply_delta(data, delta))
                return found.pack_type_num, data
            deltas.append(data)
            offset = offset - base if isinstance(base, int) else offset_in_pack(node_store, index, base.hex().encode())
    raise UnreadableRepository("A pack lacks the base of a delta.")


def commit_fields(data: bytes, oid: Oid) -> tuple[Oid, list[Oid], int]:
    """Returns a commit's tree, parents and time."""
    with _decoding():
        commit = ShaFile.from_raw_string(Commit.type_num, data, object_format=_format_of(oid))
        assert isinstance(commit, Commit)
        return commit.tree, list(commit.parents), commit.commit_time or 0


def tree_entries(data: bytes, oid: Oid) -> dict[bytes, Entry]:
    with _decoding():
        return {name: Entry(mode, each) for name, mode, each in parse_tree(data, len(oid) // 2)}


class _Stream:
    def __init__(self, node_store: NodeStore, content: Content, offset: int) -> None:
        self._node_store, self._content, self._start, self._offset = node_store, content, offset, offset

    def read(self, size_bytes: int) -> bytes:
        if self._offset < 0 or self._offset - self._start > MAX_OBJECT_BYTES:
            raise UnreadableRepository("An object is too large.")
        data = read_content(self._node_store, self._content, self._offset, size_bytes)
        self._offset += len(data)
        return data


def _format_of(oid: Oid) -> ObjectFormat:
    return SHA1 if len(oid) == SHA1.hex_length else SHA256


def _whole(node_store: NodeStore, content: Content) -> bytes:
    if content.size_bytes > MAX_OBJECT_BYTES:
        raise UnreadableRepository("An object, or the index of a pack, is too large.")
    return read_content(node_store, content, 0, content.size_bytes)


@contextmanager
def _decoding() -> Iterator[None]:
    try:
        yield
    except (FileFormatException, ApplyDeltaError, zlib.error, struct.error, AssertionError) as error:
        raise UnreadableRepository("An object is damaged.") from error
    except (ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
        raise UnreadableRepository("An object is malformed.") from error
