"""Really signed records that depend only on their arguments, for the voting tests and the simulator."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from blake3 import blake3

from oceanfs.blocks.names import SealedRoot, name_for
from oceanfs.history.invitation import Admission, Invitation
from oceanfs.history.motion import Motion, MotionAction
from oceanfs.history.roster import Member, Role, Roster, aguid_for
from oceanfs.history.units import ALL_UNITS, WeightUnits
from oceanfs.history.update import Update
from oceanfs.history.vector import Vector
from oceanfs.history.version import AppliedUpdate, RosterChange, Tip, VersionRecord
from oceanfs.keys.identity import Identity, Seed
from oceanfs.keys.signed import Digest, Signed, sign
from oceanfs.voting.amendments import amended, with_wrapped_keys
from oceanfs.voting.membership import roster_with
from oceanfs.voting.version_run import Candidate


@functools.cache
def identity(name: str) -> Identity:
    return Identity(Seed(blake3(name.encode()).digest()))


def root(content: bytes) -> SealedRoot:
    return SealedRoot(name_for(content), bytes(48))


def member(name: str, units: WeightUnits, role: Role) -> Member:
    keys = identity(name)
    return Member(keys.id, name, role, units, keys.exchange_key, b"secret" if role.holds_key else b"", None)


def holdings(weights: Sequence[int]) -> list[WeightUnits]:
    """All the currency, shared in proportion to `weights`. The first holder gets what the division leaves."""
    sizes = [len(ALL_UNITS) * weight // sum(weights) for weight in weights]
    sizes[0] += len(ALL_UNITS) - sum(sizes)
    shares, left = [], ALL_UNITS
    for size in sizes:
        shares.append(left.first(size))
        left -= shares[-1]
    return shares


def first_tip(members: Sequence[Member], *, byzantine: bool = False) -> Tip:
    """A version 0 with any roster: a short cut to weights that joins alone never lead to."""
    founder, roster = members[0], Roster(tuple(members), byzantine=byzantine)
    volume, change = aguid_for(founder.name, founder.id), RosterChange(roster, None)
    version = VersionRecord(volume, 0, 0, None, founder.id, 0, root(b""), Vector(), (), roster.id, change)
    return Tip(sign(identity(founder.name), version), roster)


def update(
    writer: Identity, tip: Tip, seen: Vector | None = None, previous: Digest | None = None, time_ns: int = 0
) -> Signed[Update]:
    last, after = tip.version.body, root(writer.id + (previous or b""))
    return sign(writer, Update(tip.volume, writer.id, previous, seen or last.vector, last.root, after, time_ns))


def admission(
    admin: Identity,
    tip: Tip,
    name: str,
    role: Role = Role.WRITER,
    votes: bool | None = None,
    name_is_fixed: bool = True,
) -> Signed[Admission]:
    token, newcomer = identity(f"token for {name}"), identity(name)
    invitation = sign(admin, Invitation(tip.volume, admin.id, token.id, role, votes, expires_s=0))
    return sign(token, Admission(invitation, newcomer.id, newcomer.exchange_key, name, name_is_fixed))


def motion(mover: Identity, tip: Tip, action: MotionAction, time_ns: int = 0) -> Signed[Motion]:
    return sign(mover, Motion(tip.volume, tip.generation, mover.id, time_ns, action))


def roster_change(tip: Tip, admission: Signed[Admission] | None = None, **grounds: object) -> RosterChange:
    change = RosterChange(tip.roster, admission, **grounds)
    return replace(change, roster=with_wrapped_keys(amended(tip, change), lambda *_: b"secret", b"earlier"))


def extended(run: Candidate | None, proposer: Identity, tip: Tip, change: RosterChange, time_ns: int = 0) -> Candidate:
    """`run`, if any, and then a version that only changes the roster. `tip` is the version before that one."""
    version = sign(proposer, tip.successor(proposer.id, time_ns, tip.version.body.root, (), change))
    return Candidate((version,), ()) if run is None else Candidate((*run.versions, version), run.updates)


def candidate(
    proposer: Identity,
    tip: Tip,
    batches: Sequence[Sequence[Signed[Update]]],
    joining: Signed[Admission] | None = None,
    time_ns: int = 0,
) -> Candidate:
    """One version for each batch of updates. The last also admits whoever is `joining`."""
    versions = []
    for place, batch in enumerate(batches, start=1):
        change = None
        if joining is not None and place == len(batches):
            roster = roster_with(tip.roster, joining.body, b"secret")
            change = RosterChange(roster.with_member(replace(roster.members[-1], joined=tip.number + 1)), joining)
        after = batch[-1].body.after if batch else tip.version.body.root
        versions.append(
            sign(proposer, tip.successor(proposer.id, time_ns, after, tuple(map(AppliedUpdate.of, batch)), change))
        )
        tip = tip.after(versions[-1])
    return Candidate(tuple(versions), tuple(each for batch in batches for each in batch))
