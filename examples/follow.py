"""In trio: one task appends to a file while another follows the directory."""

import trio

import oceanfs
from oceanfs import always

LINES = b"hello\n", b"anyone there?\n", b"bye\n"


async def talk(volume: oceanfs.AsyncVolume) -> None:
    for line in LINES:
        await volume.commit(always().append("examples/chat/room", line))


async def main() -> None:
    volume = oceanfs.open_async()
    await volume.commit(always().mkdir("examples/chat", parents=True))
    events = await volume.watch("examples/chat")
    async with trio.open_nursery() as nursery:
        nursery.start_soon(talk, volume)
        async for event in events:
            for change in event.changes:
                print(f"version {event.version.number} by {event.device}: {change.change} {change.path}")
            if (await volume.read("examples/chat/room", at=event.version)).data.endswith(LINES[-1]):
                break


trio.run(main)
