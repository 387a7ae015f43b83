"""The least that a pyfuse3 filesystem costs: it keeps everything in memory, and does only what the workloads need."""

import os
import stat
import sys
import time
from collections import defaultdict
from itertools import count

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo

BLOCK_BYTES = 128 << 10


class BareFilesystem(pyfuse3.Operations):
    """A filesystem in memory. An inode is the reply that describes it, and a file's handle is its inode's number."""

    def __init__(self) -> None:
        self._numbers = count(pyfuse3.ROOT_INODE)
        self._inodes: dict[int, EntryAttributes] = {}
        self._entries: dict[int, dict[bytes, EntryAttributes]] = defaultdict(dict)
        self._contents: dict[int, bytearray] = defaultdict(bytearray)
        self._listings: dict[int, list[tuple[bytes, EntryAttributes]]] = {}
        self._absent = EntryAttributes()  # inode 0, which the kernel remembers as a miss
        self._add(0, b"", stat.S_IFDIR | 0o755)

    async def lookup(self, parent, name, ctx):
        return self._entries[parent].get(name, self._absent)

    async def getattr(self, number, ctx):
        return self._inodes[number]

    async def setattr(self, number, wanted, fields, handle, ctx):
        inode = self._inodes[number]
        if fields.update_mode:
            inode.st_mode = wanted.st_mode
        if fields.update_mtime:
            inode.st_mtime_ns = wanted.st_mtime_ns
        if fields.update_size:
            self._resize(number, wanted.st_size)
        return inode

    async def mkdir(self, parent, name, mode, ctx):
        return self._add(parent, name, stat.S_IFDIR | mode)

    async def create(self, parent, name, mode, flags, ctx):
        inode = self._add(parent, name, mode)
        return FileInfo(inode.st_ino), inode

    async def open(self, number, flags, ctx):
        if flags & os.O_TRUNC:
            self._resize(number, 0)
        return FileInfo(number)

    async def read(self, number, offset, size_bytes):
        return memoryview(self._contents[number])[offset : offset + size_bytes].tobytes()

    async def write(self, number, offset, data):
        content = self._contents[number]
        if len(content) < offset:
            self._resize(number, offset)
        content[offset : offset + len(data)] = data
        self._inodes[number].st_size = len(content)
        return len(data)

    async def link(self, number, parent, name, ctx):
        inode = self._entries[parent][name] = self._inodes[number]
        inode.st_nlink += 1
        return inode

    async def rename(self, parent, name, new_parent, new_name, flags, ctx):
        self._entries[new_parent][new_name] = self._entries[parent].pop(name)

    async def unlink(self, parent, name, ctx):
        inode = self._entries[parent].pop(name)
        inode.st_nlink -= 1
        if inode.st_nlink == 0:
            self._contents.pop(inode.st_ino, None)

    async def opendir(self, number, ctx):
        self._listings[handle := next(self._numbers)] = [*self._entries[number].items()]
        return handle

    async def readdir(self, handle, start, token):
        for following, (name, inode) in enumerate(self._listings[handle][start:], start + 1):
            if not pyfuse3.readdir_reply(token, name, inode, following):
                return

    async def releasedir(self, handle):
        self._listings.pop(handle)

    async def _nothing(self, *_):
        pass

    rmdir = unlink
    release = fsync = fsyncdir = _nothing

    def _add(self, parent: int, name: bytes, mode: int) -> EntryAttributes:
        inode = self._entries[parent][name] = EntryAttributes()
        inode.st_ino, inode.st_mode, inode.st_blksize = next(self._numbers), mode, BLOCK_BYTES
        inode.st_atime_ns = inode.st_ctime_ns = inode.st_mtime_ns = time.time_ns()
        self._inodes[inode.st_ino] = inode
        return inode

    def _resize(self, number: int, size_bytes: int) -> None:
        content = self._contents[number]
        content[size_bytes:] = bytes(max(size_bytes - len(content), 0))
        self._inodes[number].st_size = size_bytes


if __name__ == "__main__":
    pyfuse3.init(BareFilesystem(), sys.argv[1])
    trio.run(pyfuse3.main)
