"""Runs of versions, proposed and committed, and what makes one valid. All of it can be checked without the key."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from oceanfs.blocks.names import Bguid
from oceanfs.encoding.shapes import Malformed
from oceanfs.errors import NotAllowed, OceanError
from oceanfs.history.motion import Retirement
from oceanfs.history.pruned import PrunedStretches
from oceanfs.history.renewal import is_from_member
from oceanfs.history.roster import Aguid, Role, aguid_for
from oceanfs.history.units import ALL_UNITS
from oceanfs.history.update import Update, is_from_writer
from oceanfs.history.version import AppliedUpdate, Tip, VersionRecord, Vguid
from oceanfs.keys.signed import Digest, Signed
from oceanfs.voting.amendments import check_change
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.membership import NotAdmissible

MAX_RUN_VERSIONS = 256


class InvalidRun(OceanError):
    """A candidate, a commit or a history breaks the rules, so whoever sent it is at fault."""


@dataclass(frozen=True, slots=True)
class VersionRun:
    """Consecutive versions that install together. The last one's hash names them all."""

    versions: tuple[Signed[VersionRecord], ...]

    def __post_init__(self) -> None:
        if not 0 < len(self.versions) <= MAX_RUN_VERSIONS:
            raise Malformed("A run has an impossible number of versions.")

    @property
    def id(self) -> Vguid:
        return self.versions[-1].id

    @property
    def last(self) -> VersionRecord:
        return self.versions[-1].body

    @property
    def base(self) -> Vguid | None:
        return self.versions[0].body.previous

    @property
    def roots(self) -> list[Bguid]:
        return [version.body.root.name for version in self.versions]


@dataclass(frozen=True, slots=True)
class Candidate(VersionRun):
    """A run of versions that is up for election."""

    updates: tuple[Signed[Update], ...]
    """The updates that the versions apply, in the same order."""


@dataclass(frozen=True, slots=True)
class Commit(VersionRun):
    """A run of versions with the certificate that commits it."""

    certificate: Certificate


def check_genesis(genesis: Signed[VersionRecord], volume: Aguid) -> None:
    first = genesis.body
    if first.change is None or len(first.change.roster.members) != 1:
        raise InvalidRun("Version 0 does not have exactly one member.")
    founder = first.change.roster.members[0]
    if not (
        first.volume == volume == aguid_for(founder.name, founder.id, first.change.roster.sharing_salt)
        and (first.number, first.previous, first.roster_id) == (0, None, first.change.roster.id)
        and (founder.id, founder.role, founder.units) == (first.proposer, Role.ADMIN, ALL_UNITS)
        and genesis.is_authentic()
    ):
        raise InvalidRun("Version 0 is not that of this volume.")


def check_commit(commit: Commit, tip: Tip) -> None:
    if not commit.certificate.proves(commit.id, tip):
        raise InvalidRun("A run's certificate does not prove it.")
    takeover = commit.certificate.takeover
    admin = takeover.body.key if takeover and tip.roster.recovery_key(takeover.body.key) is None else None
    if admin is not None and any(each.body.proposer != admin for each in commit.versions):
        raise InvalidRun("An admin begins a generation only on its own device.")
    _check_chain(commit.versions, tip, is_takeover=takeover is not None)


def check_candidate(
    candidate: Candidate, tip: Tip, is_applied: Callable[[Digest], bool], pruned: PrunedStretches | None = None
) -> None:
    _check_chain(candidate.versions, tip, is_takeover=False)
    stamps = [stamp for version in candidate.versions for stamp in version.body.applied]
    if len(stamps) != len(candidate.updates) or not all(map(_is_stamp_of, stamps, candidate.updates)):
        raise InvalidRun("A candidate does not carry the updates that it applies.")
    if any(is_applied(renewal.id) for version in candidate.versions for renewal in version.body.renewals):
        raise InvalidRun("A candidate carries a renewal that has committed before.")
    vector = tip.version.body.vector
    earlier: set[Digest] = set()

    def is_done(update: Digest) -> bool:
        return update in earlier or is_applied(update)

    for update in candidate.updates:
        if not is_from_writer(update, tip.volume, tip.roster):
            raise InvalidRun("A candidate applies an update that no writer signed.")
        is_repeated = is_done(update.id) or (pruned is not None and pruned.includes(update.body))
        follows_pruned = pruned is not None and pruned.includes_previous(update.body)
        if is_repeated or not update.body.is_ready(vector, (lambda _: True) if follows_pruned else is_done):
            raise InvalidRun("A candidate applies an update twice, or before one that it follows.")
        earlier.add(update.id)
        vector = vector.including(update.body.writer, update.body.counter)
    change = candidate.versions[-1].body.change
    for motion in () if change is None else change.motions:
        awaited = motion.body.action.last_update if isinstance(motion.body.action, Retirement) else None
        if is_applied(motion.id) or (awaited is not None and not is_done(awaited)):
            raise InvalidRun("A candidate carries a motion twice, or too soon.")


def _is_stamp_of(stamp: AppliedUpdate, update: Signed[Update]) -> bool:
    if not update.body.guard:
        return stamp == AppliedUpdate.of(update)
    is_consistent = stamp.verdict is None or stamp.verdict.aborts == stamp.aborted
    return is_consistent and stamp == AppliedUpdate.of(update, aborted=stamp.aborted, verdict=stamp.verdict)


def _check_chain(versions: Sequence[Signed[VersionRecord]], tip: Tip, *, is_takeover: bool) -> None:
    for version in versions:
        said = version.body
        recovered_by = None if said.change is None else said.change.recovered_by
        if recovered_by != (said.proposer if is_takeover else None) or (is_takeover and said.applied):
            raise InvalidRun("A new generation takes a recovery key or an admin's, which can do nothing else.")
        chosen = said.proposer, said.clock_ns, said.root, said.applied, said.change, said.renewals
        if said != tip.successor(*chosen, merge_rules=said.merge_rules):
            raise InvalidRun(f"Version {said.number} does not follow from the one before it.")
        if not ((is_takeover or tip.roster.may_write(said.proposer)) and version.is_authentic()):
            raise InvalidRun(f"Version {said.number} is not signed by a writer.")
        if not all(tip.roster.may_write(stamp.writer) for stamp in said.applied):
            raise InvalidRun(f"Version {said.number} applies an update that no writer signed.")
        if not said.applied and (said.root != tip.version.body.root or not (said.change or said.renewals)):
            raise InvalidRun(f"Version {said.number} applies no update, and changes its root or nothing at all.")
        is_aborted = said.applied and all(stamp.aborted for stamp in said.applied)
        if is_aborted and said.root.name != tip.version.body.root.name:
            raise InvalidRun(f"Version {said.number} aborts its update, and yet changes its root.")
        if not all(is_from_member(renewal, tip.volume, tip.roster) for renewal in said.renewals):
            raise InvalidRun(f"Version {said.number} carries a renewal that no member signed.")
        if said.change is not None:
            if version is not versions[-1]:
                raise InvalidRun("Only the last version of a run may change the roster.")
            try:
                check_change(said.change, tip, said.proposer)
            except (NotAdmissible, NotAllowed) as refusal:
                raise InvalidRun(str(refusal)) from None
        tip = tip.after(version)
