"""What people ask of devices, at the worst moments too. Much of it is refused, as it would be at the command line."""

from collections.abc import Callable
from contextlib import suppress

from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Revocation, RoleChange
from oceanfs.history.roster import Member
from testkit import signing
from testkit.simulation.elections.cast import ROLES
from testkit.simulation.elections.device import Device
from testkit.simulation.elections.referee import Referee
from testkit.simulation.world import World


class Errands:
    """None is asked that could leave liars with a third of the weight."""

    def __init__(self, world: World, referee: Referee, add_device: Callable[[str], None]) -> None:
        self._world, self._random, self._liars, self._add_device = world, world.random, referee.liars, add_device
        kinds = [self._give, self._give, self._give, self._proxy, self._proxy_for, self._admit]
        kinds += [self._retire, self._revoke, self._appoint]
        self._kinds = self._random.sample(kinds, self._random.randint(1, 4))

    def end(self) -> None:
        self._kinds = []

    def run_one(self) -> None:
        if not self._kinds:
            return
        devices = [host.process for host in self._world.hosts.values() if host.process and host.process.is_member]
        errand = self._random.choice(self._kinds)
        if errand in (self._admit, self._revoke, self._appoint):
            devices = [device for device in devices if device.ledger.roster.is_admin(device.id)]
        if devices := [device for device in devices if device.id not in self._liars]:
            device = self._random.choice(devices)
            device.host.after(0, lambda: self._attempt(errand, device))

    def _attempt(self, errand: Callable[[Device, Member], None], device: Device) -> None:
        members = device.ledger.roster.members
        others = [each for each in members if each.id != device.id and each.id not in self._liars]
        if device.is_member:
            with suppress(NotAllowed):
                errand(device, self._random.choice(others or members))

    def _give(self, device: Device, other: Member) -> None:
        roster = device.ledger.holdings.roster
        if len(self._liars) > 1:  # a gift of everything leaves fewer voters to share the loans
            return
        own = len(roster[device.id].units & roster.owned_by(device.id))
        device.treasurer.hand_over(other.id, self._random.choice([own, self._random.randint(0, own)]), is_loan=False)

    def _proxy(self, device: Device, other: Member) -> None:
        if other.id != device.id:
            device.host.note("names a proxy", other.name)
            device.treasurer.set_proxy(other.id)
            if self._random.random() < 0.5:
                delay_s = self._random.uniform(0, 15 * device.surroundings.latency_s)
                device.host.after(delay_s, lambda: device.treasurer.set_proxy(None))

    def _proxy_for(self, device: Device, other: Member) -> None:
        if absent := [voter.id for voter in device.ledger.roster.voters if voter.id not in device.in_reach()]:
            device.move(device.treasurer.loan_for(self._random.choice(absent), other.id))

    def _admit(self, device: Device, _: Member) -> None:
        name, votes = f"new{len(self._world.hosts)}", self._random.choice([None, True, True, False])
        device.admit(signing.admission(device.identity, device.ledger.tip, name, self._random.choice(ROLES), votes))
        self._add_device(name)

    def _retire(self, device: Device, _: Member) -> None:
        if not self._liars:
            device.treasurer.retire()

    def _revoke(self, device: Device, other: Member) -> None:
        device.move(Revocation(self._liars[0] if self._liars else other.id, with_keys=False))

    def _appoint(self, device: Device, other: Member) -> None:
        if not self._liars:
            role, votes = self._random.choice([None, *ROLES]), self._random.choice([None, True, False])
            device.move(RoleChange(other.id, role, votes))
