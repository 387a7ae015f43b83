"""Where simulated devices are: the paper's delays, between sites and within one."""

from dataclasses import dataclass
from random import Random

BETWEEN_SITES_S = 0.150
WITHIN_SITE_S = 0.010, 0.050
SITES, VOTERS = 10, 3
ARRIVAL_S = 0.5
"""Between one device's start and the next."""


@dataclass(frozen=True, slots=True)
class Place:
    """The site and the address of one simulated device."""

    site: int
    number: int
    access_s: float
    """Its part of the delay to another device at its site."""

    @property
    def host(self) -> str:
        """In the range that is reserved for documentation. Nothing is ever sent there."""
        return f"2001:db8:{self.site:x}::{self.number:x}"

    def delay_s(self, other: "Place") -> float:
        """One way."""
        return self.access_s + other.access_s if self.site == other.site else BETWEEN_SITES_S


def scatter(count: int, random: Random) -> list[Place]:
    """The voters come first, each at a site of its own."""
    sites = [number if number < VOTERS else random.randrange(SITES) for number in range(count)]
    return [Place(site, number + 1, random.uniform(*WITHIN_SITE_S) / 2) for number, site in enumerate(sites)]
