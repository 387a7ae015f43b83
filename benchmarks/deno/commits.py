"""How long one update takes to commit, when in each interval every server has one session with a random other.

All the schemes follow the same sessions. The two rivals are only rules about who has heard of whom.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from statistics import fmean

from oceanfs.history.roster import Role
from oceanfs.history.units import ALL_UNITS
from oceanfs.history.version import Tip, Vguid
from oceanfs.keys.identity import Identity
from oceanfs.voting.election import Election
from oceanfs.voting.holdings import Holdings
from testkit import signing

SCHEMES = WIN, COMMIT, PRIMARY_COPY, CERTIFY_ALL = "win (Deno)", "commit (OceanFS)", "primary-copy", "certify-all"
_UPDATE = Vguid(bytes(32))
_PRIMARY = 0


@dataclass(frozen=True)
class Intervals:
    """How many intervals pass until the first server, and the last, has the outcome."""

    first: float
    last: float


@cache
def identities(count: int) -> list[Identity]:
    return [signing.identity(f"v{number}") for number in range(count)]


def tip_with(weights: list[int]) -> Tip:
    shares = enumerate(signing.holdings(weights))
    return signing.first_tip([signing.member(f"v{number}", units, Role.ADMIN) for number, units in shares])


def mean_intervals(servers: int, trials: int, *, pull: bool) -> dict[str, Intervals]:
    tip, chance = tip_with([1] * servers), random.Random(servers)
    runs = [_trial(tip, chance, pull) for _ in range(trials)]
    return {
        scheme: Intervals(fmean(run[scheme].first for run in runs), fmean(run[scheme].last for run in runs))
        for scheme in SCHEMES
    }


def _sessions(servers: int, chance: random.Random, pull: bool) -> Iterator[tuple[int, int]]:
    """From whom, and to whom."""
    while True:
        for caller in chance.sample(range(servers), servers):
            other = (caller + chance.randrange(1, servers)) % servers
            yield (other, caller) if pull else (caller, other)


def _trial(tip: Tip, chance: random.Random, pull: bool) -> dict[str, Intervals]:
    servers = len(tip.roster.members)
    elections = [Election(identity, Holdings(tip)) for identity in identities(servers)]
    known_to_have_it: list[set[int]] = [set() for _ in elections]
    done_at: dict[str, dict[int, int]] = {scheme: {} for scheme in SCHEMES}

    def receive(server: int, now: int) -> None:
        election, known = elections[server], known_to_have_it[server]
        election.hold(_UPDATE)
        known.add(server)
        is_done = {
            COMMIT: election.advance(now, ALL_UNITS).certificate is not None,
            WIN: election.winner() is not None,
            PRIMARY_COPY: _PRIMARY in known,
            CERTIFY_ALL: len(known) == servers,
        }
        for scheme in filter(is_done.__getitem__, SCHEMES):
            done_at[scheme].setdefault(server, now)

    receive(chance.randrange(servers), 0)
    for number, (sender, receiver) in enumerate(_sessions(servers, chance, pull), start=1):
        if known_to_have_it[sender]:
            known_to_have_it[receiver] |= known_to_have_it[sender]
            if receiver not in done_at[COMMIT]:
                for statement in elections[sender].log.statements.values():
                    elections[receiver].hear(statement)
            receive(receiver, math.ceil(number / servers))
        if all(len(times) == servers for times in done_at.values()):
            break
    return {scheme: Intervals(min(times.values()), max(times.values())) for scheme, times in done_at.items()}
