"""Keeps a nested folder's roster in line with its parent's. Every admin's device does this, and leaves guests alone."""

import math
from collections.abc import Iterator
from contextlib import suppress

import trio

from oceanfs.device import Device
from oceanfs.errors import NotAllowed
from oceanfs.history.motion import MotionAction, NewRelay, Retirement, Revocation, RoleChange
from oceanfs.history.roster import Member
from oceanfs.voting.membership import NotAdmissible

RETRY_S = 2
LAST_WORK_S = 3
"""The version that demotes a writer voids its pending updates, so those have this long to commit."""
MAX_ADMITTING = 16
"""This leaves room for guests among the admissions that wait."""


def knows_newest(device: Device) -> bool:
    """Whether the device has heard of every commit. One that has not would undo what another has just followed."""
    return device.can_commit and all(peer.tip <= device.ledger.tip.number for peer in device.peers.all())


class RosterFollower:
    """Admits the parent's members ahead of their joining, revokes those that left, and copies roles and the relay."""

    def __init__(self, device: Device, parent: Device) -> None:
        self._device, self._parent = device, parent
        self._demoting_since_s: dict[RoleChange, float] = {}

    async def run(self) -> None:
        signals = self._device.ledger.changed | self._parent.changed
        while True:
            situation, is_done = self._situation(), self._act()
            await signals.until_changed(self._situation, situation, math.inf if is_done else _soon())

    def _situation(self) -> object:
        return self._parent.ledger.roster.id, self._device.ledger.roster.id, self._parent.peers.revision

    def _act(self) -> bool:
        """Files what can be filed now, and returns whether there was nothing to do."""
        device, above = self._device, self._parent.ledger.roster
        record, roster = above.nested_folder(device.ledger.tip.volume), device.ledger.roster
        if record is None or not roster.is_admin(device.id):
            return True
        revocations, changes = list(self._revocations()), list(self._changes())
        newcomers = [] if record.ended else [each for each in above.members if roster.record_of(each.id) is None]
        self._demoting_since_s = {each: since for each, since in self._demoting_since_s.items() if each in changes}
        is_current = knows_newest(self._parent)
        for action in (*(filter(self._is_due, changes) if is_current else ()), *revocations):
            with suppress(NotAllowed):  # An earlier change may have to commit first.
                device.motions.move(action)
        for member in newcomers[:MAX_ADMITTING] if is_current else ():
            self._admit(member)
        return not (revocations or changes or newcomers)

    def _admit(self, member: Member) -> None:
        admissions = self._device.admissions
        if all(each.admission.body.device != member.id for each in admissions.waiting()):
            with suppress(NotAdmissible):
                admissions.file(self._device.invitations.admission_of(member))

    def _revocations(self) -> Iterator[Revocation]:
        """A departure is for good, so even an outdated parent may be followed in this."""
        device = self._device
        for gone in (each.member for each in self._parent.ledger.roster.departed if each.member.id != device.id):
            if gone.id in device.ledger.roster or self._has_key_still(gone):
                notice = self._parent.departures.notice_for(gone.id)
                if notice is not None and isinstance(notice.body.action, Revocation):
                    yield notice.body.action
                elif not device.motions.is_retiring(gone.id):  # A revocation would void its last updates.
                    yield Revocation(gone.id, with_keys=False)

    def _has_key_still(self, member: Member) -> bool:
        """Whether a device retired here in the present key epoch. The parent's roster would not show its revocation."""
        ledger, notice = self._device.ledger, self._device.departures.notice_for(member.id)
        if notice is None or not isinstance(notice.body.action, Retirement) or not member.role.holds_key:
            return False
        departure = ledger.roster.departure_of(member.id)
        return departure is not None and ledger.chain.roster_at(departure.version).key_epoch == ledger.roster.key_epoch

    def _changes(self) -> Iterator[MotionAction]:
        """This device's own role comes last, since it may then no longer be an admin."""
        roster, above = self._device.ledger.roster, self._parent.ledger.roster
        if roster.relay != above.relay:
            yield NewRelay(above.relay)
        for member in sorted(above.members, key=lambda each: each.id == self._device.id):
            if member.id in roster and roster[member.id].role is not member.role:
                yield RoleChange(member.id, member.role, None)

    def _is_due(self, action: MotionAction) -> bool:
        if not isinstance(action, RoleChange) or action.role is None or action.role.may_write:
            return True
        since_s = self._demoting_since_s.setdefault(action, trio.current_time())
        has_work = any(each.body.writer == action.device for each in self._device.ledger.pending)
        return not has_work or trio.current_time() >= since_s + LAST_WORK_S


def _soon() -> float:
    return trio.current_time() + RETRY_S
