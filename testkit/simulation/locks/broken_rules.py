"""Ways to get locking wrong. Each patches one rule of the production code, to test the referee."""

import math
from functools import partial

from oceanfs.locking.members import LockPeers
from oceanfs.locking.messages import Answer, Ask
from oceanfs.locking.node import LockNode
from oceanfs.locking.promises import PromisedRegions
from testkit.simulation.broken_rule import BrokenRule, first_catch_by
from testkit.simulation.locks.referee import StaleGrant, Starved, Stuck, TwoHolders, Wasteful
from testkit.simulation.locks.scenario import simulate

_decide, _end, _rivals = LockNode._decide, LockNode.end, LockNode._rivals


def _nothing(*_: object) -> None:
    pass


def _promise_and_keep_asks(node: LockNode, member, region) -> None:
    member.promises.make_way_for(region)


def _keep_every_turn(node: LockNode, asker, ask: Ask) -> Answer:
    return Answer(ask.stamp, ask.number) if any(node._rivals(asker, ask)) else _decide(node, asker, ask)


def _unblocked_rivals(node: LockNode, asker, ask: Ask) -> list:
    return [request for request in _rivals(node, asker, ask) if not request.conflicts]


def _wait_for_ever(members: LockPeers, now_s: float) -> None:
    for member in members.known.values():
        member.awaited_until_s = math.inf


def _end_and_forget(node: LockNode, request) -> None:
    _end(node, request)
    for member in node.members.known.values():
        member.promises = PromisedRegions()


BROKEN_RULES = [
    BrokenRule("a promise is kept when it is given back", PromisedRegions, "make_way_for", _nothing, TwoHolders, 1),
    BrokenRule("promises may cross", LockNode, "_promise", _promise_and_keep_asks, TwoHolders, 1),
    BrokenRule("a device that was left out is not told", LockPeers, "to_void", lambda members: [], TwoHolders, 22),
    BrokenRule("the holder's writes are not awaited", PromisedRegions, "note_writes", _nothing, StaleGrant, 1),
    BrokenRule("nobody is ever left out", LockPeers, "leave_out_overdue", _wait_for_ever, Stuck, 1),
    BrokenRule("a waiter never gives way", LockNode, "_decide", _keep_every_turn, Stuck, 1),
    BrokenRule("a waiter has no turn", LockNode, "_rivals", _unblocked_rivals, Starved, 5),
    BrokenRule("promises are not kept", LockNode, "end", _end_and_forget, Wasteful, 1),
]
first_catch = partial(first_catch_by, simulate)
