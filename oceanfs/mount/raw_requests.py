"""Serves the requests that pyfuse3 has no handlers for, in the kernel's own format (`linux/fuse.h`).

`extension.c` sees each request before pyfuse3 does, and routes it by its opcode. One that is taken here goes on to
pyfuse3 as a FORGET of node 0, whose handler calls `RawRequests.serve`. It is so served at once by one of pyfuse3's own
tasks, in order with the other requests. Only requests of up to a page can be seen, which rules out large writes.
"""

import ctypes
import errno
import os
import select
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from enum import IntEnum
from typing import NamedTuple

import pyfuse3
import trio

from oceanfs.filesystem.nodes import NodeTable
from oceanfs.mount.extension import load_extension
from oceanfs.mount.replies import fuse_error

TAKEN_NODE = 0
"""A FORGET of this node stands for the request that was just taken."""
MAX_BORROWED_TASKS = 100
"""Once this many requests are waiting, each further one gets a task of its own, so that pyfuse3 never runs out."""

_IN_HEADER = struct.Struct("=IIQQIII4x")
_OUT_HEADER = struct.Struct("=IiQ")
_UNIQUE = struct.Struct("=Q")
_ASK = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t)
_OPCODES = 64


class Opcode(IntEnum):
    """The kinds of request that OceanFS takes or watches."""

    RELEASE = 18
    FLUSH = 25
    GETLK = 31
    SETLK = 32
    SETLKW = 33
    INTERRUPT = 36
    FALLOCATE = 43
    LSEEK = 46
    COPY_FILE_RANGE = 47
    TMPFILE = 51
    COPY_FILE_RANGE_64 = 53


class _Route(IntEnum):
    PASS = 0
    ASK = 1
    TAKE = 2
    ACKNOWLEDGE = 3
    DROP = 4


class RawRequest(NamedTuple):
    """One request of the kernel's. `body` is what follows the header."""

    opcode: int
    unique: int
    node: int
    uid: int
    gid: int
    pid: int
    body: bytes


class ReadOrWrite(ctypes.Structure):
    """The fields of a READ or a WRITE. pyfuse3 passes on only the first three."""

    _fields_ = (
        ("fh", ctypes.c_uint64),
        ("offset", ctypes.c_uint64),
        ("size", ctypes.c_uint32),
        ("transfer_flags", ctypes.c_uint32),
        ("lock_owner", ctypes.c_uint64),
        ("open_flags", ctypes.c_uint32),
    )


RawHandler = Callable[[RawRequest], Awaitable[bytes]]
Watcher = Callable[[RawRequest], None]


class RawRequests:
    """The routes of one mount's requests, and the taken requests that are being served. A route may change later."""

    def __init__(self) -> None:
        self._extension = load_extension()
        self._table = (ctypes.c_ubyte * _OPCODES).in_dll(self._extension.library, "oceanfs_routes")
        self._wanted_flags = ctypes.c_uint64.in_dll(self._extension.library, "oceanfs_wanted_flags")
        self._device = ctypes.c_int.in_dll(self._extension.library, "oceanfs_device")
        self._notes_transfers = ctypes.c_int.in_dll(self._extension.library, "oceanfs_notes_transfers")
        self.transfer = ReadOrWrite.in_dll(self._extension.library, "oceanfs_transfer")
        """The READ or WRITE that is being served, until its handler first waits. See `note_transfers`."""
        self._table[:], self._wanted_flags.value, self._notes_transfers.value = [_Route.PASS] * _OPCODES, 0, False
        self._routes: dict[int, _Route] = {Opcode.INTERRUPT: _Route.DROP}
        self._handlers: dict[NodeTable, dict[int, RawHandler]] = {}
        self._noting_transfers: set[NodeTable] = set()
        self._watchers: defaultdict[int, list[Watcher]] = defaultdict(list)
        self._interruptible: set[int] = set()
        self._serving: dict[int, tuple[int, trio.CancelScope]] = {}
        """The opcode and scope of each request that has no reply yet, by its `unique` number."""
        self._taken: RawRequest | None = None
        self._nursery: trio.Nursery | None = None
        self._callback = _ASK(self._choose_route)
        self.watch(Opcode.INTERRUPT, self._interrupt)

    def take(self, opcode: int, nodes: NodeTable, handler: RawHandler, *, interruptible: bool = False) -> None:
        """Has `handler` return the body of the reply to each such request about one folder's nodes.

        If it is `interruptible`, a signal cancels it, giving EINTR.
        """
        self._handlers.setdefault(nodes, {})[opcode] = handler
        self._owners = nodes.shared.owners
        if interruptible:
            self._interruptible.add(opcode)
        self._route(opcode, _Route.TAKE)

    def drop(self, nodes: NodeTable) -> None:
        """Forgets the handlers of a folder that is no longer shown."""
        del self._handlers[nodes]
        self.note_transfers(nodes, False)

    def acknowledge(self, opcode: int) -> None:
        """Answers each such request with success. Python does not run for it, unless it is also watched."""
        self._route(opcode, _Route.ACKNOWLEDGE)

    def watch(self, opcode: int, watcher: Watcher) -> None:
        """Shows each such request to `watcher` before it is served."""
        self._watchers[opcode].append(watcher)
        self._route(opcode, self._routes.get(opcode, _Route.PASS))

    def unwatch(self, opcode: int, watcher: Watcher) -> None:
        self._watchers[opcode].remove(watcher)
        self._route(opcode, self._routes[opcode])

    def want(self, flags: int) -> None:
        """Asks for those of these INIT flags that the kernel offers. Call it before the mount is served."""
        self._wanted_flags.value |= flags

    def note_transfers(self, nodes: NodeTable, is_wanted: bool) -> None:
        """Has `transfer` kept up to date for a folder, or not. That costs each large write two system calls."""
        (self._noting_transfers.add if is_wanted else self._noting_transfers.discard)(nodes)
        self._notes_transfers.value = bool(self._noting_transfers)

    @contextmanager
    def keeping_transfer(self) -> Iterator[None]:
        """Lets a request wait before its handler begins, and still find its own `transfer`."""
        saved = bytes(self.transfer)
        yield
        ctypes.memmove(ctypes.byref(self.transfer), saved, len(saved))

    @asynccontextmanager
    async def routing(self) -> AsyncIterator[None]:
        """Routes requests for as long as pyfuse3 serves them inside this block."""
        assert self._extension.precedes_pyfuse3, "pyfuse3 was imported before load_extension() ran"
        ask = ctypes.c_void_p.in_dll(self._extension.library, "oceanfs_ask")
        ask.value = ctypes.cast(self._callback, ctypes.c_void_p).value
        try:
            async with trio.open_nursery() as self._nursery:
                yield
                self.cancel_all()
        finally:
            ask.value = None

    async def serve(self) -> None:
        """Serves the request that was just taken."""
        request, self._taken = self._taken, None
        assert request is not None and self._nursery is not None
        self._serving[request.unique] = request.opcode, trio.CancelScope()
        if len(self._serving) > MAX_BORROWED_TASKS:
            self._nursery.start_soon(self._answer, request)
        else:
            await self._answer(request)

    def are_queued(self) -> bool:
        """Whether the kernel has requests that have not been read yet."""
        (device := select.poll()).register(max(self._device.value, 0), select.POLLIN)
        return self._nursery is not None and (self._device.value, select.POLLIN) in device.poll(0)

    def cancel_all(self) -> None:
        """Ends the requests that are waiting, since the mount is ending, and pyfuse3 would wait for them."""
        for _, scope in self._serving.values():
            scope.cancel()

    async def _answer(self, request: RawRequest) -> None:
        body, code = b"", errno.EINTR
        try:
            with self._serving[request.unique][1]:
                if (nodes := self._owners.get(request.node)) is None or nodes not in self._handlers:
                    raise pyfuse3.FUSEError(errno.EIO)
                body, code = await self._handlers[nodes][request.opcode](request), 0
        except pyfuse3.FUSEError as error:
            code = error.errno
        except Exception as error:
            code = fuse_error(f"request {request.opcode}", error).errno
        finally:
            del self._serving[request.unique]
        with suppress(OSError):  # The mount has ended, and the kernel has answered by itself.
            os.write(self._device.value, _OUT_HEADER.pack(_OUT_HEADER.size + len(body), -code, request.unique) + body)

    def _route(self, opcode: int, route: _Route) -> None:
        self._routes[opcode] = route
        self._table[opcode] = _Route.ASK if route is _Route.TAKE or self._watchers[opcode] else route

    def _choose_route(self, address: int | None, size_bytes: int) -> int:
        if address is None:
            self.cancel_all()
            return _Route.DROP
        data = ctypes.string_at(address, size_bytes)
        _, opcode, unique, node, uid, gid, pid = _IN_HEADER.unpack_from(data)
        request = RawRequest(opcode, unique, node, uid, gid, pid, data[_IN_HEADER.size :])
        for watcher in tuple(self._watchers[opcode]):
            try:
                watcher(request)
            except Exception as error:
                fuse_error(f"watching request {opcode}", error)  # This only logs it: C could not pass it on.
        if (route := self._routes[opcode]) is _Route.TAKE:
            self._taken = request
        return route

    def _interrupt(self, request: RawRequest) -> None:
        opcode, scope = self._serving.get(_UNIQUE.unpack_from(request.body)[0], (None, None))
        if scope is not None and opcode in self._interruptible:
            scope.cancel()
