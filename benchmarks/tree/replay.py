"""Replays a cluster's recorded commits through production tree nodes and leases, on too many devices to run whole."""

import math
from collections import Counter
from functools import partial
from random import Random

from oceanfs.dissemination.tree import Outbox
from oceanfs.keys.identity import DeviceId
from oceanfs.net.address import Address
from oceanfs.net.messages import decode_message, encode_message
from oceanfs.overlay.tree_driver import distance_s
from testkit.simulation.geography import ARRIVAL_S, BETWEEN_SITES_S, VOTERS, scatter
from testkit.simulation.machines import kind_of
from testkit.simulation.tree.members import HonestMember
from testkit.simulation.tree.overlay import Member, Overlay
from testkit.simulation.tree.referee import Referee
from testkit.simulation.tree_results import LONE_DEATHS, Arrival, OrphanTimer, Reattachment, Run, TreePosition

FLOOD_S, FLOOD_STEP_S = 0.5, 0.25
SETTLE_S = 20


class Replay(Overlay):
    """A tree of many simulated members, placed at sites, that carries recorded commits."""

    def __init__(self, others: int, seed: int) -> None:
        super().__init__()
        self._random, self._referee, self._orphan_timer = Random(seed), Referee(self), OrphanTimer()
        self._places = {DeviceId(self._random.randbytes(32)): each for each in scatter(VOTERS + others, self._random)}
        self._addresses = {id: Address(place.host, 0) for id, place in self._places.items()}
        self.run, self.committed_s = Run(0, Counter(), [], []), [0.0]
        self.clock.max_events, self.after_event = math.inf, self._watch
        for number, id in enumerate(self._places):
            _Relay(self, id).node.is_voter = number < VOTERS
            self.clock.run_for(ARRIVAL_S)
        self.clock.run_for(SETTLE_S)

    def delay_s(self, one: DeviceId, other: DeviceId) -> float:
        return self._places[one].delay_s(self._places[other])

    def guess_s(self, one: DeviceId, other: DeviceId) -> float:
        return distance_s(self._addresses[one], self._addresses[other])

    def flooded_at_s(self) -> float:
        return FLOOD_S + FLOOD_STEP_S * math.ceil(self.clock.now_s / FLOOD_STEP_S)

    def position(self, member: Member) -> TreePosition:
        return TreePosition.of([self._places[each] for each in (*member.node.path, member.id)])

    def play(self, recorded: Run) -> Run:
        """The first voter has each commit when it was recorded, and the others a link later."""
        self.run, pushed_bytes = Run(0, Counter(), [], []), 0
        for at_s, frame in recorded.frames:
            if (kind := kind_of(frame)) == "BlockPush":
                pushed_bytes = len(frame)
            elif kind in ("Invalidation", "Commit"):
                self.committed_s.append(self.clock.now_s + at_s)
                self.run.commits += 1
                for number, voter in enumerate(list(self.members.values())[:VOTERS]):
                    commit = partial(voter.commit, len(self.committed_s) - 1, pushed_bytes)
                    self.clock.after(at_s + BETWEEN_SITES_S * bool(number), commit)
                pushed_bytes = 0
        self.clock.run_for(recorded.frames[-1][0] + SETTLE_S)
        self.run.tree = self._tree()
        return self.run

    def kill(self) -> Reattachment:
        self._orphan_timer.take()
        for _ in range(LONE_DEATHS):
            max(self._others(), key=lambda member: len(member.node.children)).stop()
            self.clock.run_for(SETTLE_S)
        lone_s, others = self._orphan_timer.take(), self._others()
        for member in self._random.sample(others, len(others) // 3):
            member.stop()
        self.clock.run_for(SETTLE_S)
        return Reattachment(lone_s, self._orphan_timer.take(), self._tree())

    def _others(self) -> list[Member]:
        return list(self.members.values())[VOTERS:]

    def _tree(self) -> list[TreePosition]:
        assert all(member.node.is_rooted for member in self.members.values())
        return list(map(self.position, self._others()))

    def _watch(self, member: Member) -> None:
        self._referee.check(member)
        self._orphan_timer.note(member.id, member.node, self.clock.now_s)


class _Relay(HonestMember):
    """A member that records when each commit reaches it."""

    overlay: Replay

    def send(self, outbox: Outbox) -> None:
        super().send([(device, decode_message(encode_message(message))) for device, message in outbox])

    def commit(self, version: int, size_bytes: int) -> None:
        for each in () if self.node.is_voter else range(self.version + 1, version + 1):
            delay_s = self.clock.now_s - self.overlay.committed_s[each]
            self.overlay.run.arrivals.append(Arrival(self.overlay.position(self), delay_s))
        super().commit(version, size_bytes)
