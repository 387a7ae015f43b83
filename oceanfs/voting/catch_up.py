"""Shorter ways to bring a peer up to date: commits less what it can work out, skipped history, and gaps' history."""

from dataclasses import dataclass, field
from typing import Annotated

from oceanfs.blocks.names import SealedRoot
from oceanfs.encoding.records import encode
from oceanfs.encoding.shapes import ADDED, Malformed
from oceanfs.history.pruned import is_plain_between
from oceanfs.history.roster import Roster
from oceanfs.history.version import AppliedUpdate, Tip, VersionRecord, Vguid
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.certificate import Certificate
from oceanfs.voting.version_run import MAX_RUN_VERSIONS, Commit, InvalidRun, check_commit


@dataclass(frozen=True, slots=True)
class AbridgedVersion:
    """A version without the fields that follow from its predecessor."""

    proposer: DeviceId
    clock_ns: int
    root: SealedRoot
    applied: tuple[AppliedUpdate, ...]
    signature: Annotated[bytes, 64]
    merge_rules: int


@dataclass(frozen=True, slots=True)
class Invalidation:
    """A commit of abridged versions, which follows version `base`. OceanStore's tree sends these to its children."""

    base: int
    versions: tuple[AbridgedVersion, ...]
    certificate: Certificate

    def __post_init__(self) -> None:
        if not 0 < len(self.versions) <= MAX_RUN_VERSIONS:
            raise Malformed("A run has an impossible number of versions.")

    def restored(self, tip: Tip) -> Commit:
        """Rebuilds the commit, given version `base` as `tip`. The result must be checked like any commit."""
        versions = []
        for each in self.versions:
            body = tip.successor(each.proposer, each.clock_ns, each.root, each.applied, merge_rules=each.merge_rules)
            versions.append(Signed.from_plain(VersionRecord, (encode(body), each.signature)))
            tip = tip.after(versions[-1])
        return Commit(tuple(versions), self.certificate)


def abridged(commit: Commit) -> Invalidation | Commit:
    briefs = []
    for version in commit.versions:
        said = version.body
        if said.change is not None or said.renewals or encode(said) != version.raw:
            return commit
        briefs.append(
            AbridgedVersion(said.proposer, said.clock_ns, said.root, said.applied, version.signature, said.merge_rules)
        )
    return Invalidation(commit.versions[0].body.number - 1, tuple(briefs), commit.certificate)


@dataclass(frozen=True, slots=True)
class SkippingCommit:
    """A commit and the version that it follows, for a device that has an earlier version under the same roster.

    The certificate names that version, and the version names its roster. So the same voters certify it as would have
    certified each of the skipped ones.
    """

    base: Signed[VersionRecord]
    commit: Commit
    pruned_from: int | None = field(default=None, metadata=ADDED)
    """The sender has pruned the commits from this version to `base`. If this is None, it has only left them out."""

    @property
    def versions(self) -> tuple[Signed[VersionRecord], ...]:
        return self.commit.versions

    @property
    def last(self) -> VersionRecord:
        return self.commit.last

    def continues(self, tip: Tip) -> bool:
        """Whether the pruned stretch begins no later than the tip, and has all the work that the tip has."""
        is_in_reach = self.pruned_from is not None and self.pruned_from <= tip.number
        return is_in_reach and is_plain_between(tip.version.body, self.base.body)

    def check(self, tip: Tip) -> None:
        said = self.base.body
        if (said.volume, said.generation, said.roster_id) != (tip.volume, tip.generation, tip.roster.id):
            raise InvalidRun("Versions were left out that change the roster.")
        check_commit(self.commit, Tip(self.base, tip.roster))


HistoryStep = Commit | SkippingCommit


def commit_of(step: HistoryStep) -> Commit:
    return step.commit if isinstance(step, SkippingCommit) else step


def start_of(step: HistoryStep) -> int:
    """Returns the earliest version from which a device can take this step."""
    if isinstance(step, SkippingCommit) and step.pruned_from is not None:
        return step.pruned_from
    return step.versions[0].body.number - 1


@dataclass(frozen=True, slots=True)
class PinnedVersion:
    """A version and its roster, for a receiver that knows the version's VGUID from elsewhere."""

    version: Signed[VersionRecord]
    roster: Roster

    def tip(self, vguid: Vguid | None) -> Tip:
        if self.version.id != vguid or self.roster.id != self.version.body.roster_id:
            raise InvalidRun("A version is not the one that was asked for.")
        return Tip(self.version, self.roster)


@dataclass(frozen=True, slots=True)
class HistoryRequest:
    """Asks for the commits that end at version `last`, back toward version `after`."""

    after: int
    last: int


@dataclass(frozen=True, slots=True)
class HistoryReply:
    """Consecutive commits that answer a `HistoryRequest`, with the version before the first."""

    anchor: PinnedVersion
    commits: tuple[Commit, ...]

    def __post_init__(self) -> None:
        if not self.commits:
            raise Malformed("An account of history is empty.")

    def check_across(self, later: VersionRecord) -> None:
        """Checks history that ends at a pruned stretch, which no hash crosses.

        The voters of the `later` record's roster certified its last commit, and that names all before it.
        """
        last = self.commits[-1]
        if last.last.change is not None or not is_plain_between(last.last, later):
            raise InvalidRun("An account of history does not lead to this one.")
        self.check(last.id)

    def check(self, last: Vguid) -> None:
        """The hashes prove the versions. The certificates are checked because they will be passed on."""
        if self.commits[-1].id != last:
            raise InvalidRun("An account of history does not lead to this one.")
        tip = self.anchor.tip(self.commits[0].base)
        for commit in self.commits:
            check_commit(commit, tip)
            tip = tip.after(commit.versions[-1])
