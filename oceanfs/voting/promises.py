"""What each unit has promised in one election. A voter's units can differ in that, once it has been given some."""

from collections import defaultdict

from oceanfs.history.transfer import Promise
from oceanfs.history.units import ALL_UNITS, NO_UNITS, WeightUnits
from oceanfs.voting.statement import Act, Statement


class Promises:
    """Parts all the units into sets whose members have made the same promises."""

    def __init__(self) -> None:
        self._parcels = [Promise(ALL_UNITS)]

    def of(self, units: WeightUnits) -> list[Promise]:
        parts = ((parcel, parcel.units & units) for parcel in self._parcels)
        return [parcel if part is parcel.units else _for(part, parcel) for parcel, part in parts if part]

    def note_said(self, said: Statement) -> None:
        if said.act is Act.RATIFY:
            self.note(Promise(said.units, said.round, False, said.round, said.candidate))
        elif said.act is Act.VOTE:
            self.note(Promise(said.units, said.round, has_voted=True))
        else:
            self.note(Promise(said.units, said.round, False, said.ratified_round, said.candidate))

    def note(self, promise: Promise) -> None:
        """Promises only add up, so the order in which they are noted does not matter."""
        by_state: defaultdict[Promise, WeightUnits] = defaultdict(lambda: NO_UNITS)
        for parcel in self._parcels:
            if rest := parcel.units - promise.units:
                by_state[_for(NO_UNITS, parcel)] |= rest
            if bound := parcel.units & promise.units:
                by_state[_both(parcel, promise)] |= bound
        self._parcels = [_for(units, state) for state, units in by_state.items()]


def _for(units: WeightUnits, state: Promise) -> Promise:
    return Promise(units, state.round, state.has_voted, state.ratified_round, state.ratified)


def _both(one: Promise, other: Promise) -> Promise:
    round, has_voted = max((each.round, each.has_voted) for each in (one, other))
    latest = max((one, other), key=lambda each: -1 if each.ratified_round is None else each.ratified_round)
    return Promise(NO_UNITS, round, has_voted, latest.ratified_round, latest.ratified)
