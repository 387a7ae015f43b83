"""A simulated device: the production node, with stand-ins for its driver, its lock table and its files."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from random import Random

from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.locking.messages import Intent, LockMessage
from oceanfs.locking.node import LockNode, LockRequest, Outgoing
from oceanfs.locking.ranges import Region
from testkit.simulation.clock import Clock
from testkit.simulation.locks.referee import Referee
from testkit.simulation.trace import Trace


@dataclass(eq=False)
class Surroundings:
    """What all the devices of one run share."""

    clock: Clock
    random: Random
    trace: Trace
    referee: Referee
    send: Callable[[DeviceId, DeviceId, LockMessage], None]
    delay_s: Callable[[], float]


@dataclass(eq=False)
class _Call:
    request: LockRequest
    owner: object
    done: Callable[[bool], None]
    began_s: float
    is_showing: bool = False


class LockingDevice:
    """One run of a device's daemon. What it has written and shown outlasts it, in `shown`."""

    def __init__(self, id: DeviceId, world: Surroundings, shown: Vector) -> None:
        self.id, self.shown, self._world = id, shown, world
        self.node = LockNode(id, world.random.getrandbits(62), partial(self._conflict, None))
        self.calls: list[_Call] = []
        self._held: list[tuple[object, Region]] = []
        self._wake_s, self.is_running, self.frozen_until_s = math.inf, True, 0.0
        self._note_held()

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        """Acts, and then lets the node advance. A device that is frozen does so when it thaws."""

        def act() -> None:
            if (frozen_s := self.frozen_until_s - self._world.clock.now_s) > 0:
                self.after(frozen_s + self._world.delay_s(), action)
            elif self.is_running:
                action()
                self._step()

        self._world.clock.after(delay_s, act)

    def stop(self) -> None:
        self.is_running, self._held = False, []
        self._note_held()

    def lock(self, owner: object, region: Region, intent: Intent, done: Callable[[bool], None]) -> _Call:
        conflict = (lambda: None) if intent is Intent.READ else partial(self._conflict, owner, region)
        self.calls.append(call := _Call(LockRequest(region, intent, conflict), owner, done, self._world.clock.now_s))
        self.node.begin(call.request)
        return call

    def interrupt(self, call: _Call) -> None:
        if call in self.calls:
            self._end(call, "is interrupted")

    def unlock(self, owner: object) -> None:
        for region in (region for each, region in self._held if each is owner and region.range.is_exclusive):
            self.shown = self.shown.including(self.id, self.shown[self.id] + 1)
            self._world.referee.note_write(self.id, region, self.shown[self.id])
        self._held = [(each, region) for each, region in self._held if each is not owner]
        self._note_held()

    def _conflict(self, owner: object, region: Region) -> Region | None:
        return next((held for each, held in self._held if each is not owner and held.conflicts_with(region)), None)

    def _note_held(self) -> None:
        self._world.referee.held[self.id] = [region for _, region in self._held]

    def _step(self) -> None:
        world, now_s = self._world, self._world.clock.now_s
        outgoing, wake_s = self.node.advance(now_s)
        for each in outgoing:
            if each.hands_over is None:
                world.send(self.id, each.to, each.message)
            else:
                self.after(world.delay_s(), partial(self._hand_over, each))
        if wake_s < self._wake_s or self._wake_s <= now_s:
            self._wake_s = wake_s
            if wake_s < math.inf:
                self.after(wake_s - now_s + 1e-9, lambda: None)
        if any(map(self._decide, list(self.calls))):
            self._step()

    def _hand_over(self, outgoing: Outgoing) -> None:
        answer = replace(outgoing.message.body, writes=self.shown)
        self._world.send(self.id, outgoing.to, replace(outgoing.message, body=answer))

    def _decide(self, call: _Call) -> bool:
        """Returns whether the call has ended."""
        request = call.request
        if request.intent is Intent.TRY and request.conflicts:
            self._end(call, "is refused")
        elif request.is_ready and not call.is_showing:
            if (unseen := self.node.unseen(request.region)).counters:
                call.is_showing = True
                self.after(self._world.delay_s(), partial(self._show, call, unseen))
            elif request.intent is Intent.READ:
                self._end(call, "reads")
            else:
                self._world.referee.check_grant(self.id, request.region, self.shown)
                self._held.append((call.owner, request.region))
                self._note_held()
                self.node.members.has_granted = True
                self._end(call, "is granted")
        return call not in self.calls

    def _show(self, call: _Call, writes: Vector) -> None:
        self.shown, call.is_showing = self.shown.joined(writes), False
        self.node.note_shown(call.request.region, writes)

    def _end(self, call: _Call, outcome: str) -> None:
        self._world.trace.note(self.id.decode(), outcome, str(call.request.region))
        self.calls.remove(call)
        self.node.end(call.request)
        self.after(0, partial(call.done, outcome == "is granted"))
