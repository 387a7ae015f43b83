"""A real daemon that fails its children in the way that a file names."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path

from oceanfs.blocks.sealing import seal
from oceanfs.connections import acceptor
from oceanfs.net.channel import Channel
from oceanfs.net.messages import BlockPush, Blocks, Message
from oceanfs.voting.catch_up import HistoryReply, Invalidation, PinnedVersion, SkippingCommit
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.version_run import Commit
from oceanfsd.main import main
from testkit.devices import Device
from tests.trust.liar import able_to_lie

JUNK = b"a block that nothing leads to"
_WITHHELD = {
    "no_commits": (Commit, Invalidation, SkippingCommit, BlockPush),
    "no_blocks": (Blocks, BlockPush),
    "no_history": (HistoryReply,),
}


def able_to_fail(device: Device) -> AbstractContextManager[Device]:
    return able_to_lie(device, __name__)


@contextmanager
def failing(device: Device, fault: str) -> Iterator[None]:
    (device.home / "lie").write_text(fault)
    try:
        yield
    finally:
        (device.home / "lie").write_text("")


def junk_block() -> bytes:
    return seal(bytes(32), JUNK).stored


def _unsigned(commit: Commit) -> Commit:
    forged = (replace(each, signature=os.urandom(64)) for each in commit.certificate.ratifications)
    return replace(commit, certificate=Certificate(tuple(forged)))


def _altered(fault: str, message: Message) -> Message:
    match fault, message:
        case "false_commits", Invalidation(versions=(first, *others)):
            return replace(message, versions=(replace(first, clock_ns=first.clock_ns + 1), *others))
        case "false_blocks", Blocks(blocks=blocks) | BlockPush(blocks=blocks):
            return replace(message, blocks=tuple(block[:-1] + bytes([block[-1] ^ 1]) for block in blocks))
        case "false_pushes", BlockPush(blocks):
            return BlockPush((junk_block(), *(block[:-1] + bytes([block[-1] ^ 1]) for block in blocks)))
        case "false_leaps", SkippingCommit():
            return replace(message, commit=_unsigned(message.commit))
        case "false_anchors", PinnedVersion():
            return replace(message, roster=replace(message.roster, byzantine=True))
        case "false_history", HistoryReply(commits=(first, *others)):
            return replace(message, commits=(_unsigned(first), *others))
    return message


if __name__ == "__main__":
    present_fault, send, accept = (Path(sys.argv[2]).parent / "lie").read_text, Channel.send, acceptor.accept

    async def send_badly(channel: Channel, *messages: Message) -> None:
        fault = present_fault()
        kept = (each for each in messages if not isinstance(each, _WITHHELD.get(fault, ())))
        await send(channel, *(_altered(fault, each) for each in kept))

    async def accept_unless_walled_in(listener: socket.socket) -> socket.socket:
        while (plain := await accept(listener)) and present_fault() == "firewall":
            plain.close()
        return plain

    Channel.send, acceptor.accept = send_badly, accept_unless_walled_in
    main()
