"""A retention policy: which versions to keep, and for how long after each was replaced."""

from collections.abc import Iterable
from dataclasses import dataclass

from oceanfs.encoding.shapes import Malformed

SECOND_NS = 10**9
HOUR_S, DAY_S = 3600, 86_400
MAX_TIERS = 8
MAX_THINNINGS = 32
TRANSIENT_ALL_S, TRANSIENT_EVERY_S = 120, 12 * HOUR_S
"""Of a steady writer's states, all are kept for two minutes, and then one in twelve hours for the rest of `all`."""


@dataclass(frozen=True, slots=True)
class Tier:
    """One rule of a policy: keep a version every so often, for so long. A `for_s` of None is for ever."""

    every_s: int
    """The version that was the newest at each multiple of this, in UTC, is kept. 0 keeps them all."""
    for_s: int | None

    def ends_ns(self, at_ns: int) -> int:
        """Returns a limit: at `at_ns`, this tier no longer keeps versions that were replaced at or before it."""
        return -1 if self.for_s is None else at_ns - self.for_s * SECOND_NS

    def mark_after(self, time_ns: int) -> int:
        """Returns the time until which a version made at `time_ns` must be the newest, for this tier to keep it."""
        every_ns = self.every_s * SECOND_NS
        return (time_ns // every_ns + 1) * every_ns if every_ns else 0


@dataclass(frozen=True, slots=True)
class RetentionPolicy:
    """The tiers by which old versions are thinned. The first tier keeps every version."""

    tiers: tuple[Tier, ...] = (Tier(0, DAY_S), Tier(HOUR_S, 30 * DAY_S), Tier(DAY_S, 365 * DAY_S))
    away_s: int = 90 * DAY_S
    """How long an absent writer may keep space from being freed."""

    def __post_init__(self) -> None:
        steps = [tier.every_s for tier in self.tiers]
        is_ordered = steps[:1] == [0] and steps == sorted(set(steps)) and len(steps) <= MAX_TIERS
        if not is_ordered or any(tier.for_s == 0 for tier in self.tiers):
            raise Malformed("A retention policy has impossible tiers.")

    @property
    def transient_tiers(self) -> tuple[Tier, ...]:
        """The tiers for a steady writer's intermediate states. A policy that keeps all for ever keeps those too."""
        if (all_s := self.tiers[0].for_s) is None:
            return self.tiers
        rare = (tier for tier in self.tiers if tier.every_s >= TRANSIENT_EVERY_S)
        return Tier(0, min(TRANSIENT_ALL_S, all_s)), Tier(TRANSIENT_EVERY_S, all_s), *rare


@dataclass(frozen=True, slots=True)
class ThinningPass:
    """One application of a policy, at one time, to the versions below one number."""

    policy: RetentionPolicy
    at_ns: int
    below: int

    def needed_until_ns(self, made_ns: int, *, is_transient: bool = False) -> int:
        """Returns the time until which a version made at `made_ns` must have been the newest, to be kept."""
        tiers = self.policy.transient_tiers if is_transient else self.policy.tiers
        return min(max(tier.ends_ns(self.at_ns) + 1, tier.mark_after(made_ns)) for tier in tiers)

    @property
    def untouched_from_ns(self) -> int:
        """Every version that lasted until then is kept."""
        return self.policy.transient_tiers[0].ends_ns(self.at_ns) + 1

    def covers(self, other: "ThinningPass") -> bool:
        return self.policy == other.policy and self.at_ns >= other.at_ns and self.below >= other.below


def with_thinning(earlier: Iterable[ThinningPass], thinning: ThinningPass) -> tuple[ThinningPass, ...]:
    return (*(each for each in earlier if not thinning.covers(each)), thinning)[-MAX_THINNINGS:]
