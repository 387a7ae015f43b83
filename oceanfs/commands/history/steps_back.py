"""The history as steps from one state to the next: those between kept versions, and then the updates that wait."""

import os
from dataclasses import dataclass
from functools import cached_property

from oceanfs.btree.tree import Tree
from oceanfs.commands.times import local_time
from oceanfs.device import Device
from oceanfs.volume.records import Records
from oceanfs.volume.snapshots import PastState, list_snapshots


@dataclass(frozen=True, slots=True)
class HistoryStep:
    """Two neighbouring states, and who took the volume from one to the other."""

    before: Records
    after: Records
    version: int | None
    """The version that `before` is, or None if that state has not committed or is only in a snapshot."""
    when: str
    """A WHEN for `before`. Another device's waiting work has none, so this names the nearest earlier state."""
    time_ns: int
    writers: tuple[str, ...]
    position: int
    """The version that `after` is. The updates that wait are numbered on from the newest version."""


class HistorySteps:
    """The steps that had been taken when this was made. Any method may raise `MissingBlock`."""

    def __init__(self, device: Device) -> None:
        self._device, self._ledger, self._workspace = device, device.ledger, device.require_workspace()
        self.present = Records(self._workspace.present().tree)
        self._tip = self._ledger.tip.version.body
        self._updates = [each.body for each in self._ledger.pending.ready if not each.body.guard]
        self.newest_version = self._tip.number
        self.newest = Records(self._workspace.timeline.version(self.newest_version).tree)
        self.last_position = self.newest_version + len(self._updates)

    def at_or_before(self, position: int) -> HistoryStep | None:
        if position > self.newest_version:
            return self._of_update(position)
        retained = self._ledger.retained
        if (number := retained.at_or_before(position)) is None or (since := retained.at_or_before(number - 1)) is None:
            return None
        then, now = self._workspace.timeline.version(since), self._workspace.timeline.version(number)
        version, first = (self._ledger.chain.version(each).body for each in (number, since))
        writers = tuple(sorted(set(map(self._ledger.roster.name_of, version.writers_since(first)))))
        return HistoryStep(Records(then.tree), Records(now.tree), since, str(since), now.time_ns, writers, number)

    @cached_property
    def lone_snapshots(self) -> dict[int, list[tuple[str, PastState]]]:
        """The snapshots that are of no kept version, newest first, by the kept version that follows them."""
        ledger, found = self._ledger, dict[int, list[tuple[str, PastState]]]()
        for name, past in sorted(list_snapshots(self.present).items(), key=lambda each: -each[1].time_ns):
            if (number := past.version) is None:
                number = version.body.number if (version := ledger.chain.last_at(past.time_ns)) else 0
            elif ledger.retained.is_kept(number):
                continue
            later = next(ledger.retained.numbers(number + 1, self.newest_version + 1), self.newest_version)
            found.setdefault(later, []).append((os.fsdecode(name), past))
        return found

    def into(self, position: int) -> list[HistoryStep]:
        """Returns the steps that end at a kept position: from any lone snapshots, and then from the state before."""
        usual = [step] if (step := self.at_or_before(position)) and step.position == position else []
        if not (snapshots := self.lone_snapshots.get(position)):
            return usual
        now = self._workspace.timeline.version(position)
        writers = usual[0].writers if usual else tuple(self._ledger.roster.all_names)
        after = Records(now.tree), None
        lone = [
            HistoryStep(Records(past.tree), *after, name, now.time_ns, writers, position) for name, past in snapshots
        ]
        return [*lone, *usual]

    def _of_update(self, position: int) -> HistoryStep:
        update = self._updates[place := position - self.newest_version - 1]
        before, after = (
            Records(Tree.opened(self._workspace.node_store, each)) for each in (update.before, update.after)
        )
        version = self.newest_version if update.before.name == self._tip.root.name else None
        earlier = map(self._updates.__getitem__, reversed(range(place if version is None else 0)))
        own = next((each for each in earlier if each.writer == self._device.id), None)
        when = str(self.newest_version) if own is None else f"@{local_time(own.time_ns)}"
        writer = self._ledger.roster.name_of(update.writer)
        return HistoryStep(before, after, version, when, update.time_ns, (writer,), position)
