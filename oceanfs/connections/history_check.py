"""Checks that two members that meet have one history. If they do not, each sends the other its branch."""

import trio

from oceanfs.consensus.branch import ForeignBranch
from oceanfs.consensus.fork_handler import ForkHandler
from oceanfs.encoding.shapes import Malformed
from oceanfs.history.chain import MissingVersion
from oceanfs.net.channel import HANDSHAKE_TIMEOUT_S, Channel
from oceanfs.net.messages import BranchPart, DivergentHistory, Hello

COMPARE_TIMEOUT_S = 600


async def agree_on_history(forks: ForkHandler, channel: Channel, own: Hello, theirs: Hello) -> bool:
    """Returns whether the histories agree. Only the one that is ahead can tell; it sends no landmarks if they do."""
    with trio.fail_after(HANDSHAKE_TIMEOUT_S):
        if own.doubts_history or theirs.doubts_history:
            differ, marks = True, None
        elif own.tip == theirs.tip:
            differ, marks = own.vguid != theirs.vguid, None
        elif own.tip > theirs.tip:
            differ, marks = forks.may_differ_from(theirs), None
            if not differ:
                await channel.send(DivergentHistory(()))
        else:
            marks = await _landmarks_from(channel)
            differ = bool(marks.marks)
        if not differ:
            return True
        await channel.send(forks.landmarks())
        marks = marks or await _landmarks_from(channel)
    lacking: list[MissingVersion] = []
    with trio.fail_after(COMPARE_TIMEOUT_S):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_send_branch, forks, channel, marks, lacking)
            branch = await _receive_branch(forks.branch(), channel)
    forks.doubted.discard(channel.remote)
    forks.consider(branch, channel.remote)
    if lacking:
        raise lacking[0]
    return False


async def _landmarks_from(channel: Channel) -> DivergentHistory:
    if not isinstance(message := await channel.receive(), DivergentHistory):
        raise Malformed("A member did not say which history it has.")
    return message


async def _send_branch(
    forks: ForkHandler, channel: Channel, marks: DivergentHistory, lacking: list[MissingVersion]
) -> None:
    """Sends this device's branch as far as any gap. A gap must not keep it from following the other history."""
    try:
        for commit in forks.branch_for(marks):
            await channel.send(BranchPart(commit))
    except MissingVersion as missing:
        lacking.append(missing)
    await channel.send(BranchPart(None))


async def _receive_branch(branch: ForeignBranch, channel: Channel) -> ForeignBranch:
    while isinstance(message := await channel.receive(), BranchPart):
        if message.commit is None:
            return branch
        branch.add(message.commit)
    raise Malformed("A member sent something else in the middle of its history.")
