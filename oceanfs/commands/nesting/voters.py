"""Moves a nested folder's voting weight to where its parent's is, so that the same devices can commit in both.

Each of the owner's devices gives away what it has beyond its share, which takes no admin and no quorum. It gives only
to a device that is in reach and holds the folder, so the share of one that has not joined stays where it can vote.
"""

import math
from contextlib import suppress

import trio

from oceanfs.commands.nesting.following import RETRY_S, knows_newest
from oceanfs.device import Device
from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Gift
from oceanfs.history.roster import Roster
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.keys.identity import DeviceId

SETTLE_S = 0.2
"""A device that retires gives its weight away just before it says why, and must not be given that back."""


def shortfalls(roster: Roster, above: Roster) -> dict[DeviceId, int]:
    """Returns how many units each of the owner's devices lacks, or if negative has to spare. Guests keep theirs."""
    owned = {each.id: len(roster.owned_by(each.id)) for each in roster.members if not each.is_guest}
    pool = sum(owned.values())
    due = {each.id: len(above.owned_by(each.id)) * pool // TOTAL_UNITS for each in above.owners}
    return {device: due.get(device, 0) - count for device, count in owned.items()}


class VoterFollower:
    """Gives this device's spare weight to those that lack some, and lends the rest to its proxy in the parent."""

    def __init__(self, device: Device, parent: Device, sharing: trio.Lock) -> None:
        """`sharing` is held while `share` runs on this device."""
        self._device, self._parent, self._sharing = device, parent, sharing
        self._lacking: dict[DeviceId, int] = {}
        self._spare = 0
        self._holders: set[DeviceId] = set()

    async def run(self) -> None:
        signals = self._device.changed | self._parent.changed | self._parent.weight_keeper.changed
        async with self._sharing:  # To hold the folder before its files are in it proves nothing.
            pass
        while True:
            await trio.sleep(SETTLE_S)
            self._compare()
            situation = self._situation()
            has_work = self._act()
            await signals.until_changed(
                self._situation, situation, trio.current_time() + RETRY_S if has_work else math.inf
            )

    def _situation(self) -> object:
        rosters = self._parent.ledger.holdings.roster.id, self._device.ledger.holdings.roster.id
        return rosters, self._parent.weight_keeper.proxy, self._ready()

    def _compare(self) -> None:
        lacking = shortfalls(self._device.ledger.holdings.roster, self._parent.ledger.holdings.roster)
        self._spare = -lacking.get(self._device.id, 0)
        self._lacking = {device: count for device, count in lacking.items() if count > 0 and self._spare > 0}

    def _ready(self) -> set[DeviceId]:
        """Returns those that await weight and could vote with it: each has held the newest version since it came."""
        device, proxy = self._device, self._parent.weight_keeper.proxy
        if not (awaiting := {*self._lacking, *([proxy] if proxy else [])}):
            return awaiting
        self._holders = (self._holders | device.holders.known()) & device.peers.routes.keys()
        return {each for each in awaiting & self._holders if not device.motions.is_retiring(each)}

    def _act(self) -> bool:
        """Returns whether there is more to do that no change here may announce."""
        device, ready, proxy = self._device, self._ready(), self._parent.weight_keeper.proxy
        if device.departures.own_notice is not None or device.ledger.is_halted:
            return False
        is_voter = device.member.units or device.member.lent
        if proxy != device.weight_keeper.proxy and (proxy is None or (proxy in ready and is_voter)):
            device.weight_keeper.set_proxy(proxy)
        receivers = sorted(ready & self._lacking.keys())
        if receivers and knows_newest(self._parent) and not self._is_giving():
            with suppress(NotAllowed):  # Its own weight may be on loan.
                device.weight_keeper.hand_over(
                    receivers[0], min(self._spare, self._lacking[receivers[0]]), is_loan=False
                )
        return bool(self._lacking and device.peers.routes)

    def _is_giving(self) -> bool:
        """On a Byzantine volume a gift is a motion, which the weights show only once it has committed."""
        waiting = (each.body for each in self._device.motions.waiting())
        return any(each.mover == self._device.id and isinstance(each.action, Gift) for each in waiting)
