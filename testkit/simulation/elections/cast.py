"""Who takes part in a run: the first roster, the liars, and who outlives the storm."""

from collections.abc import Collection, Mapping
from random import Random

from oceanfs.history.roster import Role
from oceanfs.history.version import Tip
from oceanfs.keys.identity import DeviceId
from testkit import signing
from testkit.simulation.elections.liars import Lie
from testkit.simulation.elections.referee import Referee

ROLES = [Role.WRITER] * 4 + [Role.ADMIN, Role.READER, Role.STORAGE]


def draw_first_tip(random: Random) -> Tip:
    if byzantine := random.random() < 0.3:
        weights = [1] * random.choices([4, 5, 7], [26, 3, 1])[0]
    else:
        voters, heaviest = random.choices(range(1, 8), [3, 10, 55, 14, 15, 2, 1])[0], random.choice([1, 3, 100])
        weights = [random.randint(1, heaviest) for _ in range(voters)]
    weights += [0] * (random.random() < (0.15 if len(weights) > 2 else 0.7))
    roles, shares = [Role.ADMIN, *random.choices(ROLES, k=len(weights) - 1)], signing.holdings(weights)
    members = [signing.member(f"d{n}", shares[n], role) for n, role in enumerate(roles)]
    return signing.first_tip(members, byzantine=byzantine)


def draw_liars(random: Random, tip: Tip) -> dict[str, list[Lie]]:
    """As many as a Byzantine volume should survive. The founder is honest, so that some writer is."""
    voters = tip.roster.voters
    if not tip.roster.byzantine or random.random() < 0.15:
        return {}

    def draw_lies() -> list[Lie]:
        if random.random() < 0.12:
            return [Lie.SILENCE]
        return random.sample([lie for lie in Lie if lie is not Lie.SILENCE], random.randint(1, 4))

    return {voter.name: draw_lies() for voter in random.sample(voters[1:], (len(voters) - 1) // 3)}


def draw_survivors(random: Random, referee: Referee, ids: Mapping[str, DeviceId], down: Collection[str]) -> list[str]:
    """A writer, a bare honest quorum, and some of the rest. Those `down` are left out first, then the heavy."""
    election = referee.elections[-1]

    def can_go_on(names: list[str]) -> bool:
        honest = [ids[name] for name in names if ids[name] not in referee.liars]
        return any(map(election.tip.roster.may_write, honest)) and election.is_quorum_of(honest)

    def weight(name: str) -> int:
        return election.holders.get(ids[name], 0).bit_count()

    survivors = list(ids)
    for name in sorted(ids, key=lambda name: (name not in down, -random.random() * (1 + weight(name)))):
        stays = (not weight(name) or ids[name] in referee.liars) and random.random() < 0.6
        if not stays and can_go_on(rest := [other for other in survivors if other != name]):
            survivors = rest
    return survivors
