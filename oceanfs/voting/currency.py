"""How the fixed stock of units is shared out."""

from collections.abc import Sequence

from oceanfs.history.units import TOTAL_UNITS, Units


def share_with_newcomer(holdings: Sequence[Units]) -> list[Units]:
    """Each voter gives up what it has above an equal share. Returns the new holdings, the newcomer's last.

    Units left over by the division stay with the oldest voters, so of two the founder is the heavier.
    """
    share, left_over = divmod(TOTAL_UNITS, len(holdings) + 1)
    kept = [units.first(share + (place < left_over)) for place, units in enumerate(holdings)]
    given = Units()
    for before, after in zip(holdings, kept, strict=True):
        given |= before - after
    return [*kept, given]
