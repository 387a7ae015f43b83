"""Decides when other devices, and programs that have it open, see a change to an ordinary file."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from oceanfs.blocks.names import MissingBlock
from oceanfs.volume.extents import agree_up_to, read_content
from oceanfs.volume.inode import Content, Inode, Link
from oceanfs.volume.records import Records
from oceanfs.volume.units.unit import Finished, Unit, Withheld

PAGE_BYTES = 4096
_LOG = b".log"
_ELF = b"\x7fELF"


@dataclass(frozen=True, slots=True)
class PlainFile(Unit):
    """A file by itself. Other devices see it once it is closed or synced, and a log as it grows."""

    @classmethod
    def at(cls, records: Records, link: Link) -> Self | None:
        return None if (ino := records.entry(*link)) is None else cls(ino)

    def withhold(self, withheld: Withheld, finished: Finished, published: Records, now: Records) -> None:
        if self.top not in finished:
            return
        whole, links = finished[self.top], now.links(self.top)
        if is_log_name(links[0].name):
            return
        if whole is not None:
            withheld.contents[self.top] = whole
        else:  # it may be taking the place of a file that was deleted or moved aside, which stays until then
            withheld.inodes |= {self.top, *filter(None, (published.entry(*link) for link in links))}

    def would_tear(self, old: Records, new: Inode) -> bool:
        """Whether a program that is reading or running the file could get parts of both contents."""
        was = old[self.top]
        if was.content == new.content or not was.is_file:
            return False
        if is_program(old, was):
            return True
        is_log = is_log_name(old.links(self.top)[0].name)  # whoever follows one expects it to be cut short
        return not (is_log or was.content.size_bytes <= PAGE_BYTES or _has_only_grown(old, was.content, new.content))


def is_log_name(name: bytes) -> bool:
    """`make > build.log` appends, though it does not say so."""
    return name.endswith(_LOG)


def is_program(records: Records, inode: Inode) -> bool:
    with suppress(MissingBlock):
        start = read_content(records.node_store, inode.content, 0, len(_ELF))
        return start.startswith((_ELF, b"#!") if inode.mode & 0o111 else _ELF)
    return bool(inode.mode & 0o111)


def _has_only_grown(records: Records, old: Content, new: Content) -> bool:
    """Whether `new` begins with `old`. A device that lacks the blocks goes by the sizes rather than wait for them."""
    with suppress(MissingBlock):
        return agree_up_to(records.node_store, old, new, old.size_bytes)
    return new.size_bytes > old.size_bytes
