"""A retention policy: which versions to keep, and for how long after each was replaced."""

from collections.abc import Iterable
from dataclasses import dataclass

from oceanfs.encoding.shapes import Malformed

SECOND_NS = 10**9
HOUR_S, DAY_S = 3600, 86_400
MAX_TIERS = 8
MAX_THINNINGS = 32


@dataclass(frozen=True, slots=True)
class Tier:
    every_s: int
    """Keeps the version that was the newest at each multiple of this, in UTC. 0 keeps them all."""
    for_s: int | None
    """None: for ever."""

    def ends_ns(self, at_ns: int) -> int:
        """At that time, it no longer covers versions that were replaced at or before this one."""
        return -1 if self.for_s is None else at_ns - self.for_s * SECOND_NS

    def mark_after(self, time_ns: int) -> int:
        """A version made then is kept if it lasted until this time."""
        every_ns = self.every_s * SECOND_NS
        return (time_ns // every_ns + 1) * every_ns if every_ns else 0


@dataclass(frozen=True, slots=True)
class RetentionPolicy:
    tiers: tuple[Tier, ...] = (Tier(0, DAY_S), Tier(HOUR_S, 30 * DAY_S), Tier(DAY_S, 365 * DAY_S))
    """The first keeps every version."""
    away_s: int = 90 * DAY_S
    """How long an absent writer holds space back."""

    def __post_init__(self) -> None:
        steps = [tier.every_s for tier in self.tiers]
        is_ordered = steps[:1] == [0] and steps == sorted(set(steps)) and len(steps) <= MAX_TIERS
        if not is_ordered or any(tier.for_s == 0 for tier in self.tiers):
            raise Malformed("A retention policy has impossible tiers.")


@dataclass(frozen=True, slots=True)
class ThinningPass:
    """A policy, applied at one time to the versions below one number."""

    policy: RetentionPolicy
    at_ns: int
    below: int

    def needed_until_ns(self, made_ns: int) -> int:
        """A version made then is kept only if it was still the newest at this time."""
        return min(max(tier.ends_ns(self.at_ns) + 1, tier.mark_after(made_ns)) for tier in self.policy.tiers)

    def covers(self, other: "ThinningPass") -> bool:
        return self.policy == other.policy and self.at_ns >= other.at_ns and self.below >= other.below


def with_thinning(earlier: Iterable[ThinningPass], thinning: ThinningPass) -> tuple[ThinningPass, ...]:
    return (*(each for each in earlier if not thinning.covers(each)), thinning)[-MAX_THINNINGS:]
