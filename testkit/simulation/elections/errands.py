"""What people ask of devices, at the worst moments too. Much of it is refused, as it would be at the command line."""

from collections.abc import Callable
from contextlib import suppress

from oceanfs.errors import NotAllowed
from oceanfs.history.motion import Loan, Retirement, Revocation, RoleChange
from oceanfs.history.roster import Member
from testkit import signing
from testkit.simulation.elections.cast import ROLES
from testkit.simulation.elections.device import Device
from testkit.simulation.elections.referee import Referee
from testkit.simulation.world import World


class Errands:
    """Gives users' commands to random devices, but none that could leave liars with a third of the weight."""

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
            device.do(lambda: self._attempt(errand, device))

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
        device.weight_keeper.hand_over(
            other.id, self._random.choice([own, self._random.randint(0, own)]), is_loan=False
        )

    def _proxy(self, device: Device, other: Member) -> None:
        if other.id != device.id:
            device.host.note("names a proxy", other.name)
            device.weight_keeper.set_proxy(other.id)
            if self._random.random() < 0.5:
                delay_s = self._random.uniform(0, 15 * device.surroundings.latency_s)
                device.do(lambda: device.weight_keeper.set_proxy(None), delay_s)

    def _proxy_for(self, device: Device, other: Member) -> None:
        if absent := device.absent_voters():
            device.motions.move(
                Loan(device.ledger.tip.version.body.currency_epoch, self._random.choice(absent), other.id)
            )

    def _admit(self, device: Device, _: Member) -> None:
        name, votes = f"new{len(self._world.hosts)}", self._random.choice([None, True, True, False])
        role = self._random.choice(ROLES)
        device.admissions.relayed(signing.admission(device.identity, device.ledger.tip, name, role, votes))
        self._add_device(name)

    def _retire(self, device: Device, _: Member) -> None:
        if not self._liars:
            device.motions.check(Retirement(None))
            if heir := next(iter(device.peers.by_id), None):
                device.weight_keeper.give_all_away(heir)
            own = [update.id for update in device.ledger.pending.ready if update.body.writer == device.id]
            device.motions.move(Retirement(own[-1] if own else None))

    def _revoke(self, device: Device, other: Member) -> None:
        device.motions.move(Revocation(self._liars[0] if self._liars else other.id, with_keys=False))

    def _appoint(self, device: Device, other: Member) -> None:
        if not self._liars:
            role, votes = self._random.choice([None, *ROLES]), self._random.choice([None, True, False])
            device.motions.move(RoleChange(other.id, role, votes))
