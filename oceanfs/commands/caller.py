"""The daemon's end of one call, through which a handler streams."""

from contextlib import suppress
from typing import Generic

import trio

from oceanfs.api.protocol import Item, to_line

RECEIVE_BYTES = 1 << 18
LAST_ITEM_S = 2


class Caller(Generic[Item]):
    """The client of one call. A streaming handler sends it items, and can receive bytes from it."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream, self.has_hung_up = stream, False
        self._inbox: trio.MemorySendChannel[bytes | bytearray] | None = None
        self._unread = bytearray()

    async def ask_for_bytes(self: "Caller[None]") -> None:
        """Tells the client to send raw bytes, which it can do only as fast as `receive` takes them."""
        self._inbox, self._arrivals = trio.open_memory_channel[bytes | bytearray](0)
        await self.emit(None)

    async def receive(self, size_bytes: int) -> bytes:
        while len(self._unread) < size_bytes:
            self._unread += await self._arrivals.receive()
        data, self._unread = bytes(self._unread[:size_bytes]), self._unread[size_bytes:]
        return data

    async def emit(self, item: Item, data: bytes = b"") -> None:
        """Sends an item, and then `data` as raw bytes."""
        try:
            await self.stream.send_all(to_line(item=item, size_bytes=len(data)) + data)
        except trio.BrokenResourceError:
            await trio.sleep_forever()  # the hang-up cancels this

    async def emit_last(self, item: Item) -> None:
        """Sends an item to a client that has hung up, and may still be listening."""
        with suppress(trio.BrokenResourceError), trio.move_on_after(LAST_ITEM_S):
            await self.stream.send_all(to_line(item=item))

    async def cancel_on_hang_up(self, scope: trio.CancelScope) -> None:
        """Reads from the client until it hangs up, and then cancels the call, so that Ctrl-C ends the work too."""
        with suppress(trio.BrokenResourceError):
            while (data := await self.stream.receive_some(RECEIVE_BYTES)) and self._inbox is not None:
                await self._inbox.send(data)
        self.has_hung_up = True
        scope.cancel()
