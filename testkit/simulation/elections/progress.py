"""What the devices that are running must get done, and when they cannot be asked to."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Loan
from oceanfs.voting.heartbeat import NO_NONCE, up_to_date_units
from oceanfs.voting.statement import Act
from testkit.simulation.elections.device import LAST_UPDATE, Device
from testkit.simulation.elections.referee import ALL_BITS, Referee, UnsoundCurrency


class Stale(AssertionError):
    """A quorum of heartbeats vouched for a version that was not the newest."""


def honest_members(devices: Sequence[Device], referee: Referee) -> list[Device]:
    """Returns the honest devices that are members by the newest roster that any of them has."""
    honest = [device for device in devices if device.id not in referee.liars]
    roster = max((device.ledger for device in honest), key=lambda ledger: ledger.tip.number).roster
    return [device for device in honest if device.id in roster]


def unfinished(members: Sequence[Device], referee: Referee) -> str | None:
    for device in members:
        name, ledger = device.host.name, device.ledger
        if ledger.tip.number < referee.tip.number:
            return f"{name} is at version {ledger.tip.number} of {referee.tip.number}."
        if _has_work(device) or device.elections.candidates or device.disk.get(LAST_UPDATE) in ledger.pending:
            return f"{name} holds work that has not committed."
        if ledger.holdings.transfers:
            return f"{name} holds a transfer that no version has recorded."
        lends = device.surroundings.lend_after_s < math.inf and device.ballot.units and device.peers.has_quorum()
        for absent in device.absent_voters() if lends else ():
            with suppress(NotAllowed):
                device.motions.check(Loan(ledger.tip.version.body.currency_epoch, absent, None))
                return f"{name} has not had an absent voter's weight lent."
    return None


def _has_work(device: Device) -> bool:
    ledger = device.ledger
    work = ledger.pending.ready or device.admissions.waiting() or device.motions.next_for(device.id)
    return bool(work) and ledger.roster.may_write(device.id)


def are_too_few(members: Sequence[Device], referee: Referee) -> bool:
    """Whether they have told one another where the weight is, and find no writer or no quorum among themselves.

    Units that were given away after ratifying do not count if their candidate's blocks left with the giver.
    """
    states = {(each.ledger.tip.number, frozenset(each.ledger.holdings.transfers)) for each in members}
    if len(states) != 1:
        return not members
    held, tip = {None, *(each for device in members for each in device.elections.candidates)}, members[0].ledger.tip
    election, usable = next(each for each in referee.elections if each.tip.number == tip.number), 0
    for device in members:
        own = {said.candidate for said in election.said if (said.voter, said.act) == (device.id, Act.RATIFY)}
        usable += sum(
            each.units.bits for each in device.ballot.promises_of(device.ballot.units) if each.ratified in held | own
        )
    return not (election.is_quorum(usable) and any(tip.roster.may_write(device.id) for device in members))


def check_all_returned(members: Sequence[Device], referee: Referee) -> None:
    """With every member back and at rest, each unit is in the hands of exactly one, which owns it."""
    lying = sum(referee.elections[-1].holders.get(liar, 0) for liar in referee.liars)
    if lying + sum(device.ballot.units.bits for device in members) != ALL_BITS:
        raise UnsoundCurrency("The devices' own units do not add up to the whole.")
    if waiting := [device.host.name for device in members if referee.tip.roster[device.id].lent]:
        raise UnsoundCurrency(f"{waiting[0]} has returned, and its weight has not.")


def check_heartbeats(devices: Sequence[Device], referee: Referee) -> None:
    """No quorum of heartbeats may show an old version to be the newest, though liars back any version."""
    heartbeats = [device.heartbeats.heartbeat(NO_NONCE) for device in devices]
    heartbeats = [replace(each, newest=0) if each.voter in referee.liars else each for each in heartbeats]
    for device in (each for each in devices if each.ledger.tip.number < referee.tip.number):
        if device.ledger.roster.is_quorum(up_to_date_units(heartbeats, device.ledger.holdings)):
            raise Stale(f"{device.host.name} takes version {device.ledger.tip.number} for the newest.")
