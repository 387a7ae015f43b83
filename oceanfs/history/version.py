"""A version: one agreed state of the volume, chained by hash to all before it."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from oceanfs.blocks.names import Bguid, SealedRoot
from oceanfs.encoding.shapes import ADDED, MAX_INTEGER
from oceanfs.history.invitation import Admission
from oceanfs.history.motion import Motion
from oceanfs.history.renewal import Renewal
from oceanfs.history.roster import Aguid, Roster
from oceanfs.history.transfer import Transfer
from oceanfs.history.update import CounterRange, Update
from oceanfs.history.vector import Vector
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Digest, Signed

Vguid = Digest

VOIDED_COUNTERS = 1 << 32
"""A device that stops being a writer has its counter moved past all its pending updates, so that none waits on them."""
TIME_STEP_NS = 1000
"""The least time between versions. Times are shown in microseconds, and each must name one version."""


@dataclass(frozen=True, slots=True)
class GuardVerdict:
    """A transaction's result: the first alternative that held, and if that failed, at which change and why."""

    alternative: int | None = None
    change: int | None = None
    errno: int | None = None

    @property
    def aborts(self) -> bool:
        return self.alternative is None or self.errno is not None


@dataclass(frozen=True, slots=True)
class AppliedUpdate:
    """A version's note of one update that it applied or aborted."""

    update: Digest
    writer: DeviceId
    counter: int
    drops_history: bool = False
    before: Bguid | None = None
    """If this is not the root of the previous version, the update was merged."""
    repeats: Digest | None = None
    aborted: bool = False
    verdict: GuardVerdict | None = None
    is_steady: bool = field(default=False, metadata=ADDED)
    incarnation: int = field(default=0, metadata=ADDED)
    redoes: tuple[CounterRange, ...] = field(default=(), metadata=ADDED)

    @property
    def work(self) -> Digest:
        return self.repeats or self.update

    @classmethod
    def of(cls, update: Signed[Update], *, aborted: bool = False, verdict: GuardVerdict | None = None) -> Self:
        made = update.body
        facts = made.writer, made.counter, made.drops_history, made.before.name, made.repeats
        return cls(update.id, *facts, aborted, verdict, made.is_steady, made.incarnation, made.redoes)


@dataclass(frozen=True, slots=True)
class RosterChange:
    """A new roster and its grounds: transfers, and at most one of the other kinds. Only version 0 needs none."""

    roster: Roster
    admission: Signed[Admission] | None
    transfers: tuple[Signed[Transfer], ...] = ()
    motions: tuple[Signed[Motion], ...] = ()
    recovered_by: DeviceId | None = None
    renumbers: bool = False
    """Whether this asks for a new currency epoch, only to tidy the units."""
    merges_fork: bool = field(default=False, metadata=ADDED)
    """Whether the new generation only ends a fork, and so leaves the roles, the weights and the key as they are."""

    @property
    def starts_currency_epoch(self) -> bool:
        return bool(self.admission or self.motions or self.recovered_by or self.renumbers)


@dataclass(frozen=True, slots=True)
class VersionRecord:
    """A version as its proposer signs it. The id of the signed record is OceanStore's VGUID."""

    DOMAIN: ClassVar[bytes] = b"version"
    FORMAT: ClassVar[int] = 2

    volume: Aguid
    generation: int
    number: int
    previous: Vguid | None
    proposer: DeviceId
    time_ns: int
    root: SealedRoot
    vector: Vector
    applied: tuple[AppliedUpdate, ...]
    roster_id: Digest
    change: RosterChange | None
    clock_ns: int = 0
    """The proposer's clock. `time_ns` is the same, unless that would not be a step after the previous version's."""
    kept_from: int = 0
    """Versions before this one are dropped."""
    renewals: tuple[Signed[Renewal], ...] = ()
    currency_epoch: int = 0
    """The last version that cancelled all transfers which it did not record."""
    merge_rules: int = field(default=1, metadata=ADDED)
    """The number of the rules by which its proposer merges."""
    steady_run: int = field(default=0, metadata=ADDED)
    """How many versions in a row, up to this one, have applied only steady updates."""
    incarnations: dict[DeviceId, int] | None = field(default=None, metadata=ADDED)
    """For each writer, the incarnation of its last update, if that had one."""

    @property
    def signer(self) -> DeviceId:
        return self.proposer

    def writers_since(self, earlier: "VersionRecord") -> list[DeviceId]:
        """Returns the devices whose updates were applied after an earlier version, this version's own first."""
        writers = [stamp.writer for stamp in self.applied]
        if self.number > earlier.number + 1:
            writers += [each for each, counter in self.vector.counters.items() if counter != earlier.vector[each]]
        return writers


@dataclass(frozen=True, slots=True)
class Tip:
    """A version and the roster in force after it: all that is needed to check what comes next."""

    version: Signed[VersionRecord]
    roster: Roster

    @property
    def number(self) -> int:
        return self.version.body.number

    @property
    def volume(self) -> Aguid:
        return self.version.body.volume

    @property
    def generation(self) -> int:
        return self.version.body.generation

    def after(self, version: Signed[VersionRecord]) -> "Tip":
        change = version.body.change
        return Tip(version, self.roster if change is None else change.roster)

    def successor(
        self,
        proposer: DeviceId,
        time_ns: int,
        root: SealedRoot,
        applied: tuple[AppliedUpdate, ...] = (),
        change: RosterChange | None = None,
        renewals: tuple[Signed[Renewal], ...] = (),
        *,
        merge_rules: int | None = None,
    ) -> VersionRecord:
        """Returns the next version, unsigned. With no `merge_rules`, it keeps this version's."""
        last = self.version.body
        vector, incarnations = last.vector, dict(last.incarnations or {})
        for stamp in applied:
            vector, incarnations[stamp.writer] = vector.including(stamp.writer, stamp.counter), stamp.incarnation
        for member in self.roster.members if change is not None else ():
            if change is not None and member.role.may_write and not change.roster.may_write(member.id):
                vector = vector.including(member.id, vector[member.id] + VOIDED_COUNTERS)
        # A renewed voter may have forgotten a transfer, and must not speak for units that another still can.
        cancels = bool(renewals) or (change is not None and change.starts_currency_epoch)
        is_steady = applied and all(stamp.is_steady for stamp in applied) and not (change or renewals)
        return replace(
            last,
            steady_run=last.steady_run + 1 if is_steady else 0,
            generation=last.generation + (change is not None and change.recovered_by is not None),
            currency_epoch=last.number + 1 if cancels else last.currency_epoch,
            number=last.number + 1,
            previous=self.version.id,
            proposer=proposer,
            time_ns=min(max(time_ns, last.time_ns + TIME_STEP_NS), MAX_INTEGER),
            root=root,
            vector=vector,
            incarnations={writer: each for writer, each in sorted(incarnations.items()) if each} or None,
            applied=applied,
            roster_id=last.roster_id if change is None else change.roster.id,
            change=change,
            clock_ns=time_ns,
            kept_from=last.number + 1 if any(stamp.drops_history for stamp in applied) else last.kept_from,
            renewals=renewals,
            merge_rules=last.merge_rules if merge_rules is None else merge_rules,
        )
