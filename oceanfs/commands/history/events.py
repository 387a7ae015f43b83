"""Says in words, for `log`, what a version did besides changing files."""

from collections.abc import Callable, Iterator

from oceanfs.commands.history.policy_text import format_policy
from oceanfs.history.motion import (
    Closing,
    Gift,
    KeyExport,
    Loan,
    Motion,
    Nesting,
    NewPolicy,
    NewPurge,
    NewRelay,
    Recall,
    Retirement,
    Revocation,
    RoleChange,
    Ruling,
)
from oceanfs.history.roster import Roster
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.history.version import VersionRecord
from oceanfs.keys.identity import DeviceId


def events_in(version: VersionRecord, roster: Roster) -> Iterator[str]:
    name = roster.name_of
    for stamp in version.applied:
        if stamp.aborted:
            yield f"update {stamp.update.hex()[:12]} was aborted"
    for renewal in version.renewals:
        yield f"{name(renewal.body.device)} votes again after being restored"
    if (change := version.change) is None:
        return
    for made in (transfer.body for transfer in change.transfers):
        yield _describe_transfer(name(made.giver), name(made.receiver), len(made.units), is_loan=made.is_loan)
    if change.recovered_by is not None and change.merges_fork:
        yield f"{name(change.recovered_by)} ended a fork, and began generation {version.generation}"
    elif change.recovered_by is not None:
        yield f"{name(change.recovered_by)} recovered the volume, and began generation {version.generation}"
    if change.motions:
        yield _describe_motion(change.motions[0].body, name)


def _describe_transfer(giver: str, receiver: str, count: int, *, is_loan: bool) -> str:
    return f"{giver} {'lent' if is_loan else 'gave'} {count / TOTAL_UNITS:.1%} of the weight to {receiver}"


def _describe_motion(motion: Motion, name: Callable[[DeviceId], str]) -> str:
    mover = name(motion.mover)
    match motion.action:
        case RoleChange(device, role, votes):
            made = [role.value] if role else []
            made += [] if votes is None else ["voter" if votes else "non-voter"]
            return f"{mover} set {name(device)} to {' and '.join(made)}"
        case Revocation(device):
            return f"{mover} revoked {name(device)}"
        case KeyExport():
            return f"{mover} exported a recovery key"
        case NewPolicy(policy):
            return f"{mover} set retention to {format_policy(policy)}"
        case NewRelay(relay):
            return f"{mover} took the relay away" if relay is None else f"{mover} set the relay to {relay}"
        case Closing(is_closed):
            return f"{mover} {'closed' if is_closed else 'opened'} the folder to new guests"
        case Nesting(folder):
            return f"{mover} {'unshared' if folder.ended else 'shared'} a directory"
        case Ruling(up_to, None):
            return f"{mover} let go of the past that was safeguarded before version {up_to}"
        case Ruling():
            return f"{mover} undid what another device had done to the past"
        case NewPurge(below):
            return f"{mover} purged a path from the versions before {below}"
        case Retirement():
            return f"{mover} retired"
        case Loan(_, absent, proxy):
            return f"{name(absent)}'s weight was lent to {'the other voters' if proxy is None else name(proxy)}"
        case Recall():
            return f"{mover} took its weight back"
        case Gift(receiver, count, is_loan):
            return _describe_transfer(mover, name(receiver), count, is_loan=is_loan)
