"""Who takes part in a run: the first roster, the newcomers, and who outlives the storm."""

from collections.abc import Iterator, Mapping, Sequence
from random import Random

from oceanfs.history.invitation import Admission
from oceanfs.history.roster import Role, Roster
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId
from oceanfs.keys.signed import Signed
from oceanfs.voting.membership import roster_with
from tests.simulation.elections.disk import Disk
from tests.voting import signing

_ROLES = [Role.WRITER] * 4 + [Role.READER, Role.STORAGE]


def draw_first_tip(random: Random) -> Tip:
    voters, heaviest = random.choice([1, 2, 3, 3, 3, 4, 5, 5, 6, 7]), random.choice([1, 3, 100])
    weights = [random.randint(1, heaviest) for _ in range(voters)] + [0] * random.choice([0, 0, 1, 2])
    roles = [Role.ADMIN, *random.choices(_ROLES, k=len(weights) - 1)]
    shares = signing.holdings(weights)
    return signing.first_tip([signing.member(f"d{n}", shares[n], role) for n, role in enumerate(roles)])


def draw_admissions(random: Random, tip: Tip) -> list[Signed[Admission]]:
    admin = signing.identity(tip.roster.members[0].name)
    return [
        signing.admission(admin, tip, f"new{n}", random.choice(_ROLES), random.choice([None, True, True, False]))
        for n in range(random.choice([0, 0, 1, 2]))
    ]


def draw_survivors(
    random: Random, disks: Mapping[str, Disk], ids: Mapping[str, DeviceId], tips: Sequence[Tip], down: Sequence[str]
) -> list[str]:
    """A writer, a bare majority and some non-voters. The first to be left out are those `down`, then the heavy.

    While currency is moving, "a majority" means one in the newest roster that a survivor knows, and in every roster
    that has followed it or still could.
    """
    waiting = [admission for disk in disks.values() for admission in disk.admissions]
    possible = list(_possible_rosters(tips[-1].roster, waiting))

    def can_go_on(names: list[str]) -> bool:
        if not any(disks[name].tip.roster.may_write(ids[name]) for name in names):
            return False
        known = max(disks[name].tip.number for name in names)
        rosters = [tip.roster for tip in tips if tip.number >= known] + possible
        return all(roster.units_of(ids[name] for name in names).is_majority for roster in rosters)

    def weight(name: str) -> int:
        return 1 + len(possible[0].units_of([ids[name]]))

    survivors = list(disks)
    for name in sorted(disks, key=lambda name: (name not in down, -random.random() * weight(name))):
        stays_idle = not any(roster.units_of([ids[name]]) for roster in possible) and random.random() < 0.5
        if not stays_idle and can_go_on(rest := [other for other in survivors if other != name]):
            survivors = rest
    return survivors


def _possible_rosters(roster: Roster, admissions: Sequence[Signed[Admission]]) -> Iterator[Roster]:
    yield roster
    for admission in admissions:
        if admission.body.device not in roster:
            yield from _possible_rosters(roster_with(roster, admission.body, b""), admissions)
