"""How fast random pairs of voters bring random weights to random targets, by signed transfers."""

import random
from dataclasses import dataclass, replace
from statistics import fmean

from benchmarks.deno.commits import identities, tip_with
from oceanfs.history.units import TOTAL_UNITS
from oceanfs.history.version import RosterChange, Tip
from oceanfs.keys.signed import sign
from oceanfs.voting.amendments import amended, units_to_give
from oceanfs.voting.currency import is_scattered, surplus
from oceanfs.voting.election import Election
from oceanfs.voting.holdings import MAX_UNRECORDED, Holdings


@dataclass(frozen=True)
class Curves:
    """The mean distance of a voter's weight from its target, before any exchange and after each. Empty if no trials."""

    allowed: list[float]
    refused: list[float]
    """Of the trials in which a target is over half the weight, which drift never gives to one voter."""


def mean_distances(voters: int, trials: int, exchanges: int) -> Curves:
    chance, allowed, refused = random.Random(voters), [], []
    for _ in range(trials):
        weights, wishes = ([chance.randint(1, 100) for _ in range(voters)] for _ in range(2))
        targets = [wish / sum(wishes) for wish in wishes]
        (allowed if max(targets) < 0.5 else refused).append(_trial(tip_with(weights), targets, exchanges, chance))
    return Curves(*([fmean(step) for step in zip(*runs, strict=True)] for runs in (allowed, refused)))


def _trial(tip: Tip, targets: list[float], exchanges: int, chance: random.Random) -> list[float]:
    holdings, distances = Holdings(tip), []
    for _ in range(exchanges + 1):
        sizes = [len(member.units) for member in holdings.roster.members]
        distances.append(fmean(abs(size / TOTAL_UNITS - target) for size, target in zip(sizes, targets, strict=True)))
        pair = chance.sample(range(len(targets)), 2)
        for one, other in (pair, pair[::-1]):
            if count := surplus(sizes[one], sizes[other], targets[one], targets[other], len(targets)):
                holdings = _given(holdings, one, other, count)
                break
    return distances


def _given(holdings: Holdings, one: int, other: int, count: int) -> Holdings:
    everyone = identities(len(holdings.roster.members))
    giver, receiver = everyone[one], everyone[other].id
    units = units_to_give(holdings.roster, giver.id, receiver, count, is_loan=False)
    if not holdings.hear(Election(giver, holdings).transfer(receiver, units, is_loan=False)):
        raise AssertionError("A transfer was refused.")
    if holdings.unrecorded_by(giver.id) < MAX_UNRECORDED // 2:
        return holdings
    tip = holdings.tip
    change = RosterChange(tip.roster, None, tuple(holdings.transfers), (), None, is_scattered(holdings.roster))
    version = tip.successor(giver.id, 0, tip.version.body.root, (), replace(change, roster=amended(tip, change)))
    return Holdings(tip.after(sign(giver, version)))
