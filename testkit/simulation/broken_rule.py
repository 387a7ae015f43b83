"""Breaks one rule of the production code, to show that a simulator's referee would notice."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pytest import MonkeyPatch


@dataclass(frozen=True, slots=True)
class BrokenRule:
    """A wrong replacement for one production method, and the failure that should expose it."""

    name: str
    owner: type
    method: str
    replacement: Callable
    failure: type[AssertionError]
    seed: int = 0
    """Where a test begins to search."""


def first_catch_by(simulate: Callable[[int], object], rule: BrokenRule, seeds: Iterable[int]) -> int | None:
    with MonkeyPatch.context() as patch:
        patch.setattr(rule.owner, rule.method, rule.replacement)
        for seed in seeds:
            try:
                simulate(seed)
            except AssertionError as failure:
                if type(failure) is rule.failure:
                    return seed
    return None
