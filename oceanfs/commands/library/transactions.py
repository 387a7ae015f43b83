"""Publishes transactions. Each is one guarded update, whose `after` root holds only the bytes that it may write."""

from collections.abc import Awaitable, Callable

import trio

from oceanfs.blocks.table import Table
from oceanfs.device import Device
from oceanfs.errors import NotAllowed, OceanError, TimedOut
from oceanfs.keys.signed import Digest
from oceanfs.volume.evaluation import payload_tree
from oceanfs.volume.file_draft import FileDraft
from oceanfs.volume.inode import Content
from oceanfs.volume.transaction import MAX_SPLICED_BYTES, Action, Transaction, check_limit
from oceanfs.workspace.guards import Guard
from oceanfs.workspace.workspace import Workspace

Source = Callable[[], Awaitable[bytes]]
"""Gives the payloads in turn, a piece at a time, and b"" after each."""

PATIENCE_S, MIN_BYTES_PER_S = 60, 16 << 10


def writable(device: Device) -> Workspace:
    try:
        (workspace := device.require_workspace()).publisher.check_may_write()
    except OceanError as refusal:
        raise NotAllowed(str(refusal)) from None
    return workspace


async def publish_transaction(device: Device, transaction: Transaction, source: Source) -> Digest:
    """Returns once the update is on the disk. It follows all that this device wrote or submitted before."""
    workspace = writable(device)
    last = Table(device.store, "transaction", bytes)
    await workspace.make_room(0)
    payloads: list[Content] = []
    with workspace.holding(lambda: [each.ref for each in payloads]):
        await _store_payloads(workspace, transaction, paced(source), payloads)
        await device.fetcher.retrying(workspace.publisher.publish)
        before, after = payload_tree(workspace.node_store, ()), payload_tree(workspace.node_store, payloads)
        previous = Digest(last.get() or b"")
        follows = previous if previous in device.ledger.pending else None
        update = writable(device).publisher.submit(before, after, guard=Guard((), transaction), follows=follows)
    device.store.write([last.put(b"", update)])
    await device.store.sync()
    return update


def paced(source: Source) -> Source:
    """Fails a source that is too slow, since what it has sent holds disk space.

    Waiting uses up the source's allowance of time, and only bytes earn that back.
    """
    left_s: float = PATIENCE_S

    async def next_piece() -> bytes:
        nonlocal left_s
        with trio.move_on_after(left_s) as limit:
            piece = await source()
            left_s = min(max(limit.deadline - trio.current_time(), 0) + len(piece) / MIN_BYTES_PER_S, PATIENCE_S)
            return piece
        raise TimedOut(
            f"The transaction was not submitted, because its data stopped for {PATIENCE_S} s or came at under "
            f"{MIN_BYTES_PER_S >> 10} KiB a second; copy a slow source to a file first."
        )

    return next_piece


async def _store_payloads(
    workspace: Workspace, transaction: Transaction, source: Source, payloads: list[Content]
) -> None:
    grafted_bytes, draft = 0, FileDraft(workspace.node_store, Content())
    with workspace.holding(lambda: [draft.content().ref]):
        for edit in (each for each in transaction.edits() if each.action.has_payload):
            while piece := await source():
                grafted_bytes += len(piece) * (edit.action is not Action.WRITE)
                check_limit(grafted_bytes, MAX_SPLICED_BYTES, "bytes to append or write at an offset")
                await workspace.make_room(draft.buffered_bytes + len(piece))
                draft.write(draft.size_bytes, piece)
            payloads.append(draft.content())
            draft = FileDraft(workspace.node_store, Content())
