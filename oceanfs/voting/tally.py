"""The arithmetic of one round."""

from collections.abc import Container

from oceanfs.history.units import TOTAL_UNITS, WeightUnits, union
from oceanfs.history.version import Vguid
from oceanfs.voting.statement import Statement


class Tally:
    """Counts the units that back each candidate. A unit counts once, for what it said first."""

    def __init__(self) -> None:
        self.heard = WeightUnits()
        self.counts: dict[Vguid, int] = {}

    def add(self, candidate: Vguid, units: WeightUnits) -> None:
        if fresh := units - self.heard:
            self.heard |= fresh
            self.counts[candidate] = self.counts.get(candidate, 0) + len(fresh)

    def ranking(self) -> list[Vguid]:
        return sorted(self.counts, key=lambda candidate: (-self.counts[candidate], candidate))

    def winner(self) -> Vguid | None:
        """Returns the leader once no rival could pass it, even with every unit not yet heard. This is Deno's rule.

        Ties go to the lower id. A rival not yet seen might have the lowest of all.
        """
        if not self.counts:
            return None
        leader, *rivals = self.ranking()
        margin = self.counts[leader] - (TOTAL_UNITS - len(self.heard))
        beats_all = all(margin > self.counts[r] or (margin == self.counts[r] and leader < r) for r in rivals)
        return leader if margin > 0 and beats_all else None

    def majority(self) -> Vguid | None:
        return next((candidate for candidate, count in self.counts.items() if 2 * count > TOTAL_UNITS), None)


class Entrants:
    """The units that have entered a run-off, and what each had ratified before."""

    def __init__(self) -> None:
        self.heard = WeightUnits()
        self._entries: list[Statement] = []

    def add(self, entry: Statement) -> None:
        self.heard |= entry.units
        self._entries.append(entry)

    def allow_any(self) -> bool:
        """Whether a majority entered having ratified nothing, so that no earlier round has committed, or ever will."""
        return self._units_up_to(-1).is_majority

    def binding(self, held: Container[Vguid]) -> Vguid | None:
        """Returns a held candidate that is the latest ratification of some majority of entrants.

        Any majority will do, since each includes a ratifier of whatever has committed. Trying several gets past
        an entrant that left with the only copy of its candidate.
        """
        for entry in sorted(self._entries, key=_ratified_round, reverse=True):
            if entry.candidate in held and self._units_up_to(_ratified_round(entry)).is_majority:
                return entry.candidate
        return None

    def _units_up_to(self, latest_round: int) -> WeightUnits:
        return union(entry.units for entry in self._entries if _ratified_round(entry) <= latest_round)


def _ratified_round(entry: Statement) -> int:
    return -1 if entry.ratified_round is None else entry.ratified_round
