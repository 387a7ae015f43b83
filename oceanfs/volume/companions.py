"""Finds the files of a SQLite database: the main one, and its *companions*, the log or journal beside it."""

from contextlib import suppress

from oceanfs.blocks.names import MissingBlock
from oceanfs.btree.nodes import NodeStore
from oceanfs.volume.extents import read_content
from oceanfs.volume.inode import Content, Ino, Link
from oceanfs.volume.records import Records

SUFFIXES = WAL, JOURNAL = b"-wal", b"-journal"
MAGIC = b"SQLite format 3\0"


def beside(link: Link, suffix: bytes) -> Link:
    return Link(link.parent, link.name + suffix)


def companions(records: Records, link: Link | None) -> dict[bytes, Ino]:
    """Returns the log and the journal beside a name, by suffix."""
    found = {} if link is None else {suffix: records.entry(*beside(link, suffix)) for suffix in SUFFIXES}
    return {suffix: ino for suffix, ino in found.items() if ino and records[ino].is_file and records[ino].links == 1}


def main_file(records: Records, link: Link) -> Ino | None:
    """Returns the database whose companion has this name, if there is one."""
    for suffix in SUFFIXES:
        if link.name.endswith(suffix):
            main = records.entry(link.parent, link.name.removesuffix(suffix))
            return main if main is not None and records[main].is_file else None
    return None


def data_of(records: Records, main: Ino) -> dict[bytes, Content]:
    """Returns a database's contents by suffix. An empty companion, which even a reader makes, is left out."""
    members = {b"": main, **companions(records, records.first_link(main))}
    contents = {suffix: records[ino].content for suffix, ino in members.items()}
    return {suffix: content for suffix, content in contents.items() if content.size_bytes}


def has_sqlite_header(node_store: NodeStore, content: Content) -> bool:
    return read_content(node_store, content, 0, len(MAGIC)) == MAGIC


def is_database(records: Records, ino: Ino) -> bool:
    if companions(records, records.first_link(ino)):
        return True
    with suppress(MissingBlock):
        return has_sqlite_header(records.node_store, records[ino].content)
    return False
