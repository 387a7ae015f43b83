"""Runs operations that are written as generators: each yields requests, and is resumed with the replies that came."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from oceanfs.keys.identity import DeviceId
from oceanfs.location.messages import Envelope, Reply, Request

T = TypeVar("T")
Steps = Generator[Mapping[DeviceId, Request], dict[DeviceId, Reply], T]


@dataclass(slots=True)
class _Step(Generic[T]):
    steps: Steps[T]
    then: Callable[[T], object]
    deadline_s: float = 0
    awaited: list[DeviceId] = field(default_factory=list)
    replies: dict[DeviceId, Reply] = field(default_factory=dict)


class Exchange:
    """Numbers the requests of running operations, and resumes each when all have been answered or time is up."""

    def __init__(
        self, own_id: DeviceId, serve: Callable[[Request], Reply], on_silent: Callable[[DeviceId], None]
    ) -> None:
        self._own_id, self._serve, self._on_silent = own_id, serve, on_silent
        self._waiting: dict[int, _Step[Any]] = {}
        self._outbox: list[tuple[DeviceId, Envelope]] = []
        self._numbers = 0

    def start(self, steps: Steps[T], then: Callable[[T], object], deadline_s: float) -> None:
        self._resume(_Step(steps, then), deadline_s)

    def hear(self, sender: DeviceId, envelope: Envelope, deadline_s: float) -> None:
        """Serves a request or takes a reply. `deadline_s` is for any requests that follow from it."""
        if isinstance(envelope.body, Request):
            self._outbox.append((sender, Envelope(envelope.number, self._serve(envelope.body))))
        elif (step := self._waiting.get(envelope.number)) is not None and sender in step.awaited:
            step.awaited.remove(sender)
            step.replies[sender] = envelope.body
            if not step.awaited:
                self._resume(self._waiting.pop(envelope.number), deadline_s)

    def advance(self, now_s: float, deadline_s: float) -> tuple[list[tuple[DeviceId, Envelope]], float]:
        for number in [number for number, step in self._waiting.items() if step.deadline_s <= now_s]:
            for device in self._waiting[number].awaited:
                self._on_silent(device)
            self._resume(self._waiting.pop(number), deadline_s)
        envelopes, self._outbox = self._outbox, []
        return envelopes, min((step.deadline_s for step in self._waiting.values()), default=math.inf)

    def _resume(self, step: _Step[Any], deadline_s: float) -> None:
        while True:
            try:
                requests = step.steps.send(step.replies) if step.deadline_s else next(step.steps)
            except StopIteration as end:
                step.then(end.value)
                return
            step.deadline_s, step.awaited = deadline_s, [device for device in requests if device != self._own_id]
            step.replies = {self._own_id: self._serve(requests[self._own_id])} if self._own_id in requests else {}
            if step.awaited:
                self._numbers += 1
                self._waiting[self._numbers] = step
                self._outbox += [(device, Envelope(self._numbers, requests[device])) for device in step.awaited]
                return
