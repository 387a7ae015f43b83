"""How the fixed stock of units is shared out."""

from bisect import bisect_left
from collections.abc import Sequence

from oceanfs.history.units import TOTAL_UNITS, Units


def share_with_newcomer(holdings: Sequence[Units]) -> list[Units]:
    """The newcomer gets an equal share, taken from the heaviest voters. Returns the new holdings, the newcomer's last.

    Units left over by the division stay with the oldest voters, so of two the founder is the heavier.
    """
    to_keep = TOTAL_UNITS - TOTAL_UNITS // (len(holdings) + 1)
    sizes = [len(units) for units in holdings]

    def kept_under(ceiling: int) -> int:
        return sum(min(size, ceiling) for size in sizes)

    ceiling = bisect_left(range(TOTAL_UNITS + 1), to_keep, key=kept_under) - 1
    favoured = [place for place, size in enumerate(sizes) if size > ceiling][: to_keep - kept_under(ceiling)]
    kept = [units.first(ceiling + (place in favoured)) for place, units in enumerate(holdings)]
    given = Units()
    for before, after in zip(holdings, kept, strict=True):
        given |= before - after
    return [*kept, given]
