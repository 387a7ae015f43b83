"""A version: one agreed state of the volume, chained by hash to all before it."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.history.invitation import Admission
from oceanfs.history.renewal import Renewal
from oceanfs.history.roster import Aguid, Roster
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed

Vguid = Digest


@dataclass(frozen=True, slots=True)
class Applied:
    update: Digest
    writer: DeviceId
    counter: int
    drops_history: bool = False
    before: Bguid | None = None
    """If this is not the root of the previous version, the update was merged."""

    @classmethod
    def of(cls, update: Signed[Update]) -> Self:
        made = update.body
        return cls(update.id, made.writer, made.counter, made.drops_history, made.before.name)


@dataclass(frozen=True, slots=True)
class RosterChange:
    roster: Roster
    admission: Signed[Admission] | None
    """What authorises it. Only version 0 has none."""


@dataclass(frozen=True, slots=True)
class Version:
    DOMAIN: ClassVar[bytes] = b"version"

    volume: Aguid
    generation: int
    number: int
    previous: Vguid | None
    proposer: DeviceId
    time_ns: int
    root: SealedRoot
    vector: Vector
    applied: tuple[Applied, ...]
    roster_id: Digest
    change: RosterChange | None
    clock_ns: int = 0
    """When it was made. `time_ns` is the same, unless that would be before its predecessor's."""
    kept_from: int = 0
    """Versions before this one are dropped."""
    renewals: tuple[Signed[Renewal], ...] = ()

    @property
    def signer(self) -> DeviceId:
        return self.proposer


@dataclass(frozen=True, slots=True)
class Tip:
    """A version and the roster in force after it: all that is needed to check what comes next."""

    version: Signed[Version]
    roster: Roster

    @property
    def number(self) -> int:
        return self.version.body.number

    @property
    def volume(self) -> Aguid:
        return self.version.body.volume

    def after(self, version: Signed[Version]) -> "Tip":
        change = version.body.change
        return Tip(version, self.roster if change is None else change.roster)

    def successor(
        self,
        proposer: DeviceId,
        time_ns: int,
        root: SealedRoot,
        applied: tuple[Applied, ...] = (),
        change: RosterChange | None = None,
        renewals: tuple[Signed[Renewal], ...] = (),
    ) -> Version:
        last = self.version.body
        vector = last.vector
        for stamp in applied:
            vector = vector.including(stamp.writer, stamp.counter)
        return replace(
            last,
            number=last.number + 1,
            previous=self.version.id,
            proposer=proposer,
            time_ns=max(time_ns, last.time_ns),
            root=root,
            vector=vector,
            applied=applied,
            roster_id=last.roster_id if change is None else change.roster.id,
            change=change,
            clock_ns=time_ns,
            kept_from=last.number + 1 if any(stamp.drops_history for stamp in applied) else last.kept_from,
            renewals=renewals,
        )
